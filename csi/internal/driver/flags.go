package driver

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"strings"
)

// UsageError is a mistake on the command line, for which the exit status is 2.
type UsageError struct{ error }

// Misuse makes a UsageError.
func Misuse(format string, args ...any) error {
	return UsageError{fmt.Errorf(format, args...)}
}

// List is an option that may be given more than once.
type List []string

func (l *List) String() string { return strings.Join(*l, " ") }

func (l *List) Set(value string) error {
	*l = append(*l, value)
	return nil
}

// ParseFlags parses the options of the command that flags is named after, which takes no other
// arguments. The required ones must not be empty. After --help, it returns flag.ErrHelp.
func ParseFlags(flags *flag.FlagSet, args []string, required ...string) error {
	flags.Init(flags.Name(), flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	err := flags.Parse(args)
	if errors.Is(err, flag.ErrHelp) {
		printHelp(flags)
		return err
	}
	if err == nil && flags.NArg() > 0 {
		err = fmt.Errorf("%q is not an option", flags.Arg(0))
	}
	for _, name := range required {
		if err == nil && flags.Lookup(name).Value.String() == "" {
			err = fmt.Errorf("--%s is missing", name)
		}
	}
	if err != nil {
		return Misuse("%v: see 'lunmap-csi %s --help'", err, flags.Name())
	}
	return nil
}

func printHelp(flags *flag.FlagSet) {
	fmt.Printf("Usage: lunmap-csi %s [OPTION]...\n\n", flags.Name())
	flags.VisitAll(func(option *flag.Flag) {
		value, text := flag.UnquoteUsage(option)
		if option.DefValue != "" && option.DefValue != "false" {
			text += " (default: " + option.DefValue + ")"
		}
		fmt.Printf("  %s\n      %s\n", strings.TrimSpace("--"+option.Name+" "+value), text)
	})
}

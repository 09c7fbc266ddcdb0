// Command lunmap-csi is lunmap's driver for the Container Storage Interface.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"lunmap/csi/internal/certs"
	"lunmap/csi/internal/controller"
	"lunmap/csi/internal/driver"
	"lunmap/csi/internal/host"
	"lunmap/csi/internal/node"
)

type command struct {
	name, summary string
	run           func(ctx context.Context, args []string) error
}

var commands = []command{
	{"host", "Serve the pools of a storage host to controllers", host.Main},
	{"controller", "Pass the cluster's calls to the storage hosts", controller.Main},
	{"node", "Attach and mount volumes on a node of the cluster", node.Main},
	{"certs", "Make the certificates of hosts and controllers", certs.Main},
}

func usage(out io.Writer) {
	fmt.Fprint(out, "Usage: lunmap-csi COMMAND [OPTION]...\n\n")
	for _, c := range commands {
		fmt.Fprintf(out, "  %-12s%s\n", c.name, c.summary)
	}
	fmt.Fprint(out, "\nEvery command has --help.\n")
}

func run(ctx context.Context, args []string) error {
	if len(args) == 0 {
		usage(os.Stderr)
		return driver.Misuse("name a command")
	}
	switch args[0] {
	case "--help", "-h", "help":
		usage(os.Stdout)
		return nil
	case "--version", "version":
		fmt.Println("lunmap-csi", driver.Version)
		return nil
	}
	for _, c := range commands {
		if c.name == args[0] {
			return c.run(ctx, args[1:])
		}
	}
	return driver.Misuse("there is no command %q: see 'lunmap-csi --help'", args[0])
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	err := run(ctx, os.Args[1:])
	stop()
	if err == nil || errors.Is(err, flag.ErrHelp) {
		return
	}
	fmt.Fprintln(os.Stderr, "lunmap-csi:", err)
	if errors.As(err, new(driver.UsageError)) {
		os.Exit(2)
	}
	os.Exit(1)
}

lunmap(8)

# NAME

lunmap - manage thin, snapshot, era and clone devices for the Linux SCSI target

# SYNOPSIS

*lunmap* [*--state* _DIR_] [*--json*] _COMMAND_ ...

# DESCRIPTION

*lunmap* manages block devices that *tcmu-runner*(8) serves to LIO, in the on-disk formats of the
kernel's device-mapper. Commands give the same result whether or not the daemon is running.

From nothing to a LUN:

```
lunmap pool create tank --data /srv/tank.img --size 100G
lunmap volume create tank/vm1 10G
lunmap export create tank/vm1 --initiator iqn.2026-12.org.example:client
```

A name holds letters, digits and \_ . + -, and starts with a letter or digit. A volume is
_POOL/NAME_. A _DEV_ is @name, a path, major:minor, or an nbd://, nbd+unix:// or iscsi:// URL. A
_SIZE_ is bytes, or such as 64K, 10G or 1.5T, in powers of 1024.

# OPTIONS

*--state* _DIR_
	The state directory.

*--json*
	Print the result, or the failure, as JSON.

*--help*
	Explain any command.

*--version*
	Print the version.

# COMMANDS

@COMMANDS@

# EXIT STATUS

0 on success, 1 after a failure, and 2 after misuse. An error is one line on standard error.

# ENVIRONMENT

*LUNMAP_STATE*
	The state directory, unless *--state* is given.

*LUNMAP_DEBUG*
	If set, also print the log that a daemon would keep.

# FILES

_/var/lib/lunmap_
	The default state directory. Its catalogue holds the names and sizes of volumes, and the
	exports. Back it up.

# SEE ALSO

*lunmap-backstores*(7), *nbdkit-lunmap-plugin*(1), *targetcli*(8), *tcmu-runner*(8)

The full manual is installed in _share/doc/lunmap_, under _/usr_ or _/usr/local_.

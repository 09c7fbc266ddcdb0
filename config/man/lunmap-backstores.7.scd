lunmap-backstores(7)

# NAME

lunmap-backstores - thin, snapshot, era, clone and table backstores in targetcli

# SYNOPSIS

*/backstores/user:*_KIND_ *create* _NAME_ _SIZE_ _DEVICE_[;_OPTION_=_VALUE_]...

# DESCRIPTION

lunmap's handler for *tcmu-runner*(8) adds five kinds of backstore to *targetcli*(8). The last
argument, the cfgstring, names a device of *lunmap*(8).

A name that never existed is created from the options. For one that exists they are ignored, since
the same string is replayed at every boot. A name that was deleted or renamed is refused, and
nothing is created where there is no catalogue. Deleting a backstore never deletes its device.

A cfgstring holds no comma, colon or blank. Quote its semicolons in a shell.

# KINDS

*thin* _POOL/NAME_
	A volume that takes space only as it is written. Option: *origin*.

*snapshot* _NAME_
	A snapshot of any device. Options: *origin*, *store*, *size*, *max_size*, *chunk_size*.

*era* _NAME_
	A device whose changed blocks are tracked. Options: *origin*, *metadata*, *block_size*.

*clone* _NAME_
	A disk that is usable while it is being copied. Options: *source*, *dest*, *metadata*,
	*region_size*, *rate*, *hydrate_on_read*.

*table* _NAME_
	Any device that exists.

# EXAMPLES

```
/backstores/user:thin create vm1 10G tank/vm1
/backstores/user:snapshot create s1 10G s1;origin=@db;store=/srv/s1.cow
/backstores/user:era create db 10G db;origin=/dev/sdb
/backstores/user:clone create vm2 10G vm2;source=/srv/a.img;dest=/srv/b.img
```

# SEE ALSO

*lunmap*(8), *targetcli*(8), *tcmu-runner*(8)

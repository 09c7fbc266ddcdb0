nbdkit-lunmap-plugin(1)

# NAME

nbdkit-lunmap-plugin - serve lunmap's devices over NBD

# SYNOPSIS

*nbdkit* [_OPTION_]... *lunmap* [[*state=*]_DIR_]

# DESCRIPTION

Serves every device of a state directory, with the device's name as the export name. Whoever can
connect can read and write them all.

*lunmap serve* needs no nbdkit. Use this plugin for TLS, access lists or the filters of *nbdkit*(1).

# PARAMETERS

*state=*_DIR_
	The state directory; else $LUNMAP_STATE, else _/var/lib/lunmap_.

# EXAMPLES

```
nbdkit --tls=require --tls-psk=keys.psk lunmap
```

# SEE ALSO

*lunmap*(8), *nbdkit*(1)

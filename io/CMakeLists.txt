pkg_check_modules(IO_LIBS REQUIRED IMPORTED_TARGET glib-2.0 liburing libisal libnbd libiscsi)
lm_add_layer(io USES PkgConfig::IO_LIBS Threads::Threads)

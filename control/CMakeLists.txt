pkg_check_modules(CONTROL_LIBS REQUIRED IMPORTED_TARGET sqlite3 jansson blkid)
lm_add_layer(control USES lm_engine PkgConfig::CONTROL_LIBS)

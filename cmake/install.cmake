# tcmu-runner and nbdkit each load from one folder of their own, whatever the prefix.
include(GNUInstallDirs)

find_path(LM_HANDLER_DIR handler_qcow.so
  PATHS /usr/lib/${CMAKE_LIBRARY_ARCHITECTURE}/tcmu-runner /usr/lib64/tcmu-runner
  NO_DEFAULT_PATH DOC "The folder that tcmu-runner loads handlers from")
pkg_get_variable(plugin_dir nbdkit plugindir)

install(TARGETS lunmap)
install(TARGETS nbdkit-lunmap-plugin DESTINATION ${plugin_dir})
if(LM_HANDLER_DIR)
  install(TARGETS handler_lunmap DESTINATION ${LM_HANDLER_DIR})
else()
  install(CODE [[message(WARNING "The handler is left out: install tcmu-runner and configure again")]])
endif()

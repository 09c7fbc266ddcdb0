pkg_check_modules(NBDKIT REQUIRED IMPORTED_TARGET nbdkit)

lm_add_layer(nbd USES lm_control EXCLUDE "/plugin\\.c$")

add_library(nbdkit-lunmap-plugin MODULE plugin.c)
target_link_libraries(nbdkit-lunmap-plugin PRIVATE lm_nbd PkgConfig::NBDKIT)
# GLib's threads and its per-thread data outlive the plugin.
target_link_options(nbdkit-lunmap-plugin PRIVATE LINKER:-z,nodelete)
set_target_properties(nbdkit-lunmap-plugin PROPERTIES
  PREFIX "" LIBRARY_OUTPUT_DIRECTORY ${CMAKE_BINARY_DIR})

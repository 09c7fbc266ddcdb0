# The SCSI disk and the ring need no catalogue, so tests, the fuzzer and benchmarks link without it.
set(daemon_sources tcmu/entry.c tcmu/lun.c)
lm_add_layer(handler USES lm_io EXCLUDE "/tcmu/(entry|lun)\\.c$")

add_library(handler_lunmap MODULE ${daemon_sources})
target_link_libraries(handler_lunmap PRIVATE lm_handler lm_control)
target_link_options(handler_lunmap PRIVATE LINKER:--exclude-libs,ALL)
set_target_properties(handler_lunmap PROPERTIES
  PREFIX "" LIBRARY_OUTPUT_DIRECTORY ${CMAKE_BINARY_DIR}/handlers)

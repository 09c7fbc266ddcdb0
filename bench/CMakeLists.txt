# The native benchmarks stand on the tests' rig and their simulated ring.
set(tests ${PROJECT_SOURCE_DIR}/tests)
if(NOT TARGET lm_support)
  add_subdirectory(${tests}/support support)
endif()

file(GLOB native CONFIGURE_DEPENDS native/*.c)
add_executable(lunmap-bench ${native} ${tests}/engine/rig.c ${tests}/handler/sim_ring.c)
target_include_directories(lunmap-bench PRIVATE ${tests}/engine ${tests}/handler)
target_link_libraries(lunmap-bench PRIVATE lm_handler lm_engine lm_support)

# So that a profile can tell the simulated kernel's instructions from the handler's.
target_compile_options(lunmap-bench PRIVATE -fno-lto)

file(GLOB passthrough CONFIGURE_DEPENDS passthrough/*.c)
if(passthrough)
  add_library(handler_passthrough MODULE ${passthrough})
  target_link_libraries(handler_passthrough PRIVATE lm_handler)
  set_target_properties(handler_passthrough PROPERTIES PREFIX "")
endif()

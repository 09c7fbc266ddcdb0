# Built by tests/fuzz/run, which needs clang for libFuzzer.
if(NOT LM_SANITIZE MATCHES "fuzzer-no-link")
  return()
endif()

foreach(program fuzz_scsi seed_scsi)
  add_executable(${program} ${program}.c)
  target_link_libraries(${program} PRIVATE handler_fixtures)
endforeach()
target_link_options(fuzz_scsi PRIVATE -fsanitize=fuzzer)

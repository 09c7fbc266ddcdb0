# Every test build compiles these. Only tests/fuzz/run, which uses clang, can link the fuzzer.
add_executable(seed_scsi seed_scsi.c)
target_link_libraries(seed_scsi PRIVATE handler_fixtures)

add_library(fuzz_scsi_target OBJECT fuzz_scsi.c)
target_link_libraries(fuzz_scsi_target PUBLIC handler_fixtures)

if(LM_SANITIZE MATCHES "fuzzer-no-link")
  add_executable(fuzz_scsi)
  target_link_libraries(fuzz_scsi PRIVATE fuzz_scsi_target)
  target_link_options(fuzz_scsi PRIVATE -fsanitize=fuzzer)
endif()

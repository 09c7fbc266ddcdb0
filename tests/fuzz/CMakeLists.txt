# Every test build compiles these. Only tests/fuzz/run, which uses clang, can link the fuzzers.
function(lm_add_fuzzer name library)
  add_library(fuzz_${name}_target OBJECT fuzz_${name}.c)
  target_link_libraries(fuzz_${name}_target PUBLIC ${library})
  if(LM_SANITIZE MATCHES "fuzzer-no-link")
    add_executable(fuzz_${name})
    target_link_libraries(fuzz_${name} PRIVATE fuzz_${name}_target)
    target_link_options(fuzz_${name} PRIVATE -fsanitize=fuzzer)
  endif()
endfunction()

lm_add_fuzzer(scsi handler_fixtures)
lm_add_fuzzer(formats engine_fixtures)
lm_add_fuzzer(table lm_engine)
lm_add_fuzzer(cfgstring lm_control)
lm_add_fuzzer(control lm_control)

add_executable(seed_scsi seed_scsi.c)
target_link_libraries(seed_scsi PRIVATE handler_fixtures)

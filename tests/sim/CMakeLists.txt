file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.c)
add_executable(simulate ${sources})
target_include_directories(simulate PRIVATE . ..)
target_link_libraries(simulate PRIVATE engine_fixtures lm_handler)

# Short enough for the sanitizers. scripts/test makes the long runs, from an optimised build.
add_test(NAME sim_random COMMAND simulate --cuts 300)
# The summary ends in a digest of every disk request.
add_test(NAME sim_replay COMMAND sh -ec
  [[a=$("$0" --seed 77); b=$("$0" --seed 77); [ "$a" = "$b" ] ]]
  $<TARGET_FILE:simulate>)

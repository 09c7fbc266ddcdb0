file(GLOB sources CONFIGURE_DEPENDS *.c)
add_executable(lunmap ${sources})
target_link_libraries(lunmap PRIVATE lm_nbd)
set_target_properties(lunmap PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_BINARY_DIR})

set(include_root ${CMAKE_BINARY_DIR}/include/cli)
file(MAKE_DIRECTORY ${include_root})
file(CREATE_LINK ${CMAKE_CURRENT_SOURCE_DIR} ${include_root}/cli SYMBOLIC)
target_include_directories(lunmap PRIVATE ${include_root})

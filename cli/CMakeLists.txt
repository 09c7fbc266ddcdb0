pkg_check_modules(NETLINK REQUIRED IMPORTED_TARGET libnl-genl-3.0)
# Only for their headers: see LM_LOADED in doctor/doctor.h.
pkg_check_modules(LOADED REQUIRED gio-2.0 libkmod)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.c)
add_executable(lunmap ${sources})
target_link_libraries(lunmap PRIVATE lm_nbd PkgConfig::NETLINK ${CMAKE_DL_LIBS})
target_include_directories(lunmap SYSTEM PRIVATE ${LOADED_INCLUDE_DIRS})
set_target_properties(lunmap PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_BINARY_DIR})

set(include_root ${CMAKE_BINARY_DIR}/include/cli)
file(MAKE_DIRECTORY ${include_root})
file(CREATE_LINK ${CMAKE_CURRENT_SOURCE_DIR} ${include_root}/cli SYMBOLIC)
target_include_directories(lunmap PRIVATE ${include_root})

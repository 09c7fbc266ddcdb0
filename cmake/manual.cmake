# The manual pages. The commands in lunmap(8) come from the program itself, so they cannot drift.
find_program(SCDOC scdoc)
if(NOT SCDOC OR CMAKE_CROSSCOMPILING)
  install(CODE [[message(WARNING "The manual pages are left out: they need scdoc and a native build")]])
  return()
endif()

file(MAKE_DIRECTORY ${CMAKE_BINARY_DIR}/man)
add_custom_command(OUTPUT man/commands.scd
  COMMAND lunmap --manual > man/commands.scd
  DEPENDS lunmap VERBATIM)

file(GLOB sources CONFIGURE_DEPENDS config/man/*.scd)
foreach(source ${sources})
  cmake_path(GET source STEM LAST_ONLY page)
  string(REGEX MATCH "[0-9]$" section ${page})
  add_custom_command(OUTPUT man/${page}
    COMMAND sed -e "/^@COMMANDS@$/r man/commands.scd" -e "/^@COMMANDS@$/d" ${source} > man/${page}.scd
    COMMAND ${SCDOC} < man/${page}.scd > man/${page}
    DEPENDS ${source} man/commands.scd VERBATIM)
  list(APPEND pages man/${page})
  install(FILES ${CMAKE_BINARY_DIR}/man/${page} DESTINATION ${CMAKE_INSTALL_MANDIR}/man${section})
endforeach()
add_custom_target(manual ALL DEPENDS ${pages})

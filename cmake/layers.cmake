# lm_add_layer(NAME USES targets... [EXCLUDE regex]) builds every source below the current folder
# into the static library lm_NAME.
#
# The project's root is on no include path. Each layer exports a folder that holds one link, to
# itself, so "engine/table.h" resolves only in a target that uses lm_engine.
function(lm_add_layer name)
  cmake_parse_arguments(LAYER "" "EXCLUDE" "USES" ${ARGN})
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.c *.S)
  if(LAYER_EXCLUDE)
    list(FILTER sources EXCLUDE REGEX "${LAYER_EXCLUDE}")
  endif()

  set(include_root ${CMAKE_BINARY_DIR}/include/${name})
  file(MAKE_DIRECTORY ${include_root})
  file(CREATE_LINK ${CMAKE_CURRENT_SOURCE_DIR} ${include_root}/${name} SYMBOLIC)

  add_library(lm_${name} STATIC ${sources})
  target_include_directories(lm_${name} PUBLIC ${include_root})
  target_link_libraries(lm_${name} PUBLIC ${LAYER_USES})
endfunction()

# tests/LAYER/test_NAME.c is the GLib test program LAYER_NAME. It links with the other sources of
# its folder, with tests/support and with the layer under test.
add_subdirectory(support)

foreach(layer io pdata engine control handler nbd)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${layer}/*.c)
  set(programs ${sources})
  list(FILTER programs INCLUDE REGEX "/test_[^/]*$")
  list(FILTER sources EXCLUDE REGEX "/test_[^/]*$")

  set(libraries lm_${layer} lm_support)
  if(sources)
    add_library(${layer}_fixtures STATIC ${sources})
    target_link_libraries(${layer}_fixtures PUBLIC ${libraries})
    set(libraries ${layer}_fixtures)
  endif()

  foreach(program ${programs})
    get_filename_component(name ${program} NAME_WE)
    string(REGEX REPLACE "^test" ${layer} name ${name})
    add_executable(${name} ${program})
    target_link_libraries(${name} PRIVATE ${libraries})
    add_test(NAME ${name} COMMAND ${name})
  endforeach()
endforeach()

file(GLOB suites CONFIGURE_DEPENDS */CMakeLists.txt)
list(FILTER suites EXCLUDE REGEX "/support/CMakeLists.txt$")
foreach(suite ${suites})
  get_filename_component(folder ${suite} DIRECTORY)
  add_subdirectory(${folder})
endforeach()

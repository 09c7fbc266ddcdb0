# tcmu-runner, nbdkit and targetcli each load from one folder of their own, whatever the prefix.

# lm_find_folder(VARIABLE DOC PATTERN...) caches the parent of the first match.
function(lm_find_folder variable doc)
  foreach(pattern ${ARGN})
    file(GLOB found RELATIVE "${CMAKE_SYSROOT}/usr" "${CMAKE_SYSROOT}/usr/${pattern}")
    if(found)
      list(GET found -1 newest)
      cmake_path(GET newest PARENT_PATH folder)
      set(${variable} /usr/${folder} CACHE PATH ${doc})
      return()
    endif()
  endforeach()
endfunction()

# Where a program is not installed yet, the system's layout says where it will be.
if(EXISTS "${CMAKE_SYSROOT}/etc/debian_version")
  set(system_libraries lib/${CMAKE_LIBRARY_ARCHITECTURE})
elseif(EXISTS "${CMAKE_SYSROOT}/usr/lib64" AND NOT IS_SYMLINK "${CMAKE_SYSROOT}/usr/lib64")
  set(system_libraries lib64)
else()
  set(system_libraries lib)
endif()

set(doc "The folder that tcmu-runner loads handlers from")
lm_find_folder(LM_HANDLER_DIR ${doc} ${system_libraries}/tcmu-runner/*.so lib*/tcmu-runner/*.so)
set(LM_HANDLER_DIR /usr/${system_libraries}/tcmu-runner CACHE PATH ${doc})

lm_find_folder(LM_PYTHON_DIR "The folder that holds targetcli's Python package"
  lib/python3*/*-packages/targetcli)

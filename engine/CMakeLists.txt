lm_add_layer(engine USES lm_pdata)

# Until every target exists, the registry lists those that some source defines.
file(GLOB_RECURSE target_sources */*.c)
set(definitions "")
foreach(source ${target_sources})
  file(STRINGS ${source} found REGEX "^const struct lm_target_type lm_[a-z_]+ =")
  string(APPEND definitions "${found}")
endforeach()
set(present "")
foreach(type linear zero error striped mirror thin_pool thin snapshot_origin snapshot
             snapshot_merge era clone)
  if(definitions MATCHES " lm_${type}_type =")
    string(APPEND present "&lm_${type}_type,")
  endif()
endforeach()
set_source_files_properties(registry.c PROPERTIES COMPILE_DEFINITIONS "LM_PRESENT_TYPES=${present}")

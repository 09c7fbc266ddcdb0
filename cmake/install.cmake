include(GNUInstallDirs)
include(cmake/folders.cmake)
include(cmake/manual.cmake)

pkg_get_variable(nbdkit_plugins nbdkit plugindir)
set(LM_NBDKIT_DIR ${nbdkit_plugins} CACHE PATH "The folder that nbdkit loads plugins from")
set(LM_UNIT_DIR lib/systemd/system CACHE STRING "The folder for systemd's units")
set(LM_ZSH_DIR ${CMAKE_INSTALL_DATADIR}/zsh/site-functions CACHE STRING "The folder for zsh's completion")

install(TARGETS lunmap)
install(TARGETS handler_lunmap DESTINATION ${LM_HANDLER_DIR})
install(TARGETS nbdkit-lunmap-plugin DESTINATION ${LM_NBDKIT_DIR})

if(LM_PYTHON_DIR)
  install(DIRECTORY targetcli-plugin/lunmap_targetcli DESTINATION ${LM_PYTHON_DIR}
    PATTERN __pycache__ EXCLUDE)
  install(FILES targetcli-plugin/lunmap-targetcli.pth DESTINATION ${LM_PYTHON_DIR})
else()
  install(CODE [[message(WARNING "The targetcli plugin is left out: install targetcli and configure again")]])
endif()

install(FILES config/systemd/lunmap-exports.service DESTINATION ${LM_UNIT_DIR})
install(FILES config/systemd/tcmu-runner.conf DESTINATION ${LM_UNIT_DIR}/tcmu-runner.service.d
  RENAME lunmap.conf)
foreach(unit rtslib-fb-targetctl target)
  install(FILES config/systemd/targetctl.conf DESTINATION ${LM_UNIT_DIR}/${unit}.service.d
    RENAME lunmap.conf)
endforeach()

install(FILES config/completion/lunmap.bash
  DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions RENAME lunmap)
install(FILES config/completion/lunmap.zsh DESTINATION ${LM_ZSH_DIR} RENAME _lunmap)

install(FILES README.md TYPE DOC)
install(DIRECTORY docs config/prometheus TYPE DOC)

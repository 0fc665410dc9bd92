# Unit files, the udev rule, manual pages, completions, templates and examples.

file(READ systemd/common.keys COMMON_SERVICE_KEYS)
file(READ systemd/unit.keys COMMON_UNIT_KEYS)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS systemd/common.keys systemd/unit.keys)
set(RESOURCE_PATH "${CMAKE_INSTALL_FULL_LIBDIR}/viola")
install(PROGRAMS systemd/await-unmount DESTINATION "${RESOURCE_DIR}")
foreach(unit viola.service viola@.service viola.socket)
  configure_file(systemd/${unit} ${unit} @ONLY)
  install(FILES "${CMAKE_BINARY_DIR}/${unit}" DESTINATION "${VIOLA_SYSTEM_DIR}/systemd/system")
endforeach()
install(FILES systemd/60-viola.rules DESTINATION "${VIOLA_SYSTEM_DIR}/udev/rules.d")
# The programs read /etc/viola whatever the prefix. A private prefix leaves the system's /etc alone.
install(CODE [[
  if(CMAKE_INSTALL_PREFIX MATCHES "^/(usr|opt)(/|$)")
    file(INSTALL DESTINATION /etc/viola/conf.d TYPE DIRECTORY FILES "")
  endif()]])
install(DIRECTORY conf/ DESTINATION "${CMAKE_INSTALL_DOCDIR}/examples")
install(FILES completion/violactl.bash RENAME violactl
        DESTINATION "${CMAKE_INSTALL_DATADIR}/bash-completion/completions")
install(FILES completion/_violactl DESTINATION "${CMAKE_INSTALL_DATADIR}/zsh/vendor-completions")
install(DIRECTORY templates DESTINATION "${RESOURCE_DIR}")
file(CREATE_LINK "${CMAKE_SOURCE_DIR}/templates" "${CMAKE_BINARY_DIR}/templates" SYMBOLIC)

# A manual page is a page of the docs, with its title turned into a NAME section.
find_program(LOWDOWN lowdown)
function(viola_manual name section summary source)
  set(page "${CMAKE_BINARY_DIR}/man/${name}.${section}")
  add_custom_command(
    OUTPUT "${page}" DEPENDS "${source}" "${CMAKE_SOURCE_DIR}/cmake/make-manual" VERBATIM
    COMMAND "${CMAKE_SOURCE_DIR}/cmake/make-manual" ${name} ${section} "${summary}" "${source}"
            "${page}")
  add_custom_target(manual-${name} ALL DEPENDS "${page}")
  install(FILES "${page}" DESTINATION "${CMAKE_INSTALL_MANDIR}/man${section}")
endfunction()

if(LOWDOWN)
  set(docs "${CMAKE_SOURCE_DIR}/docs")
  viola_manual(violad 1 "block storage daemon" "${docs}/service.md")
  viola_manual(violactl 1 "control the Viola block storage daemon" "${docs}/commands.md")
  viola_manual(viola.conf 5 "configuration of the Viola daemon" "${docs}/configuration.md")
  viola_manual(viola-sim 1 "crash-test a graph of Viola layers" "${docs}/simulator.md")
  viola_manual(viola-layer 7 "write a layer for the Viola daemon" "${docs}/writing-a-layer.md")
  viola_manual(viola-tutorial 7 "a first volume with the Viola daemon" "${docs}/tutorial.md")
  viola_manual(viola-concepts 7 "terms of the Viola daemon" "${docs}/concepts.md")
  viola_manual(viola-runbook 7 "common tasks with the Viola daemon" "${docs}/runbook.md")
  viola_manual(viola-monitoring 7 "health, events and metrics of the Viola daemon"
               "${docs}/monitoring.md")
  if(TARGET viola-applet)
    viola_manual(viola-applet 1 "run an applet of a Viola view as a filter"
                 "${CMAKE_SOURCE_DIR}/layers/view/README.md")
    viola_manual(viola-select 7 "keep some rows and columns of a CSV file"
                 "${CMAKE_SOURCE_DIR}/applets/select/README.md")
  endif()
  foreach(layer ${LAYERS})
    viola_manual(viola-${layer} 7 "a layer of the Viola daemon"
                 "${CMAKE_SOURCE_DIR}/layers/${layer}/README.md")
  endforeach()
endif()

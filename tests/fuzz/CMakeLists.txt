# fuzz-NAME for each target. Without VIOLA_FUZZ they are only compiled, so that they are linted.
function(viola_fuzzer name)
  if(VIOLA_FUZZ)
    viola_program(fuzz-${name} ${ARGN})
    target_link_options(fuzz-${name} PRIVATE -fsanitize=fuzzer)
    set_target_properties(fuzz-${name} PROPERTIES RUNTIME_OUTPUT_DIRECTORY "${CMAKE_BINARY_DIR}")
  else()
    list(FILTER ARGN EXCLUDE REGEX "^/")
    add_library(fuzz-${name} OBJECT ${ARGN})
    target_link_libraries(fuzz-${name} PRIVATE base)
  endif()
  target_compile_definitions(fuzz-${name} PRIVATE BUILD_DIR="${CMAKE_BINARY_DIR}")
endfunction()

viola_fuzzer(config config.c)
foreach(name labels tables fragments)
  viola_fuzzer(${name} ${name}.c image.c ram_host.c)
endforeach()

foreach(name nbd control)
  viola_fuzzer(${name} ${name}.c daemon.c)
  target_link_libraries(fuzz-${name} PRIVATE daemon)
endforeach()

viola_sources(select "${CMAKE_SOURCE_DIR}/applets/select")
viola_fuzzer(csv csv.c "${CMAKE_SOURCE_DIR}/helpers/applet/stream.c" ${select})
target_include_directories(fuzz-csv PRIVATE ../../helpers/applet ../../helpers/sandbox
                           ../../layers/view ../../applets/select)
target_link_libraries(fuzz-csv PRIVATE ${UNISTRING})

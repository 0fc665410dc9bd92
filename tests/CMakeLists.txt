pkg_check_modules(CMOCKA REQUIRED IMPORTED_TARGET cmocka)

file(GLOB units RELATIVE "${CMAKE_CURRENT_SOURCE_DIR}/unit" CONFIGURE_DEPENDS unit/test_*.c)
foreach(unit ${units})
  get_filename_component(name ${unit} NAME_WE)
  viola_program(${name} unit/${unit} unit/fake_host.c)
  target_link_libraries(${name} PRIVATE PkgConfig::CMOCKA)
  target_compile_definitions(${name} PRIVATE BUILD_DIR="${CMAKE_BINARY_DIR}")
  add_test(NAME ${name} COMMAND ${name})
endforeach()
target_sources(test_kernel PRIVATE ../src/frontend/device/kernel.c)
target_link_libraries(test_kernel PRIVATE PkgConfig::NETLINK)

file(GLOB plugins CONFIGURE_DEPENDS plugins/*.c)
foreach(plugin ${plugins})
  get_filename_component(name ${plugin} NAME_WE)
  viola_plugin(${name} tests/plugins ${plugin})
endforeach()

if(TARGET view-plugin)
  file(GLOB applets CONFIGURE_DEPENDS applets/*.c)
  foreach(applet ${applets})
    get_filename_component(name ${applet} NAME_WE)
    viola_applet(${name} tests/applets ${applet})
  endforeach()
endif()

# Their sources must still compile with today's headers. The tests use the frozen ones.
file(GLOB elders CONFIGURE_DEPENDS compat/v*/*.c)
add_library(elders OBJECT ${elders})

add_executable(deny-io-uring tools/deny_io_uring.c)
add_library(count-allocations MODULE tools/count_allocations.c)
add_library(suspend MODULE tools/suspend.c)

add_subdirectory(fuzz)

# The workers of the view layer, and the bundled applets.

pkg_check_modules(EXT2FS IMPORTED_TARGET ext2fs com_err)
pkg_check_modules(SECCOMP IMPORTED_TARGET libseccomp)
pkg_check_modules(ZLIB IMPORTED_TARGET zlib)
pkg_check_modules(AVFORMAT IMPORTED_TARGET libavformat libavcodec libavutil)
if(NOT EXT2FS_FOUND OR NOT SECCOMP_FOUND OR NOT ZLIB_FOUND
   OR NOT CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|aarch64)$")
  message(STATUS "The view layer is left out: it needs libext2fs, libseccomp, zlib, and x86-64 or arm64")
  list(REMOVE_ITEM LAYERS view view-class)
  return()
endif()

# The sanitizers need more address space and system calls than the sandbox allows.
function(viola_sandboxed target)
  target_compile_options(${target} PRIVATE -fno-sanitize=all)
  target_link_options(${target} PRIVATE -fno-sanitize=all)
endfunction()

function(viola_worker name folder)
  viola_sources(sources ${folder} helpers/sandbox)
  add_executable(${name} ${sources})
  target_include_directories(${name} PRIVATE helpers/sandbox layers/view)
  target_link_libraries(${name} PRIVATE PkgConfig::SECCOMP)
  viola_sandboxed(${name})
  install(TARGETS ${name} DESTINATION "${RESOURCE_DIR}")
endfunction()

function(viola_applet name folder)
  add_library(${name}-applet MODULE ${ARGN})
  set_target_properties(${name}-applet PROPERTIES PREFIX "" OUTPUT_NAME ${name}
                        LIBRARY_OUTPUT_DIRECTORY "${CMAKE_BINARY_DIR}/${folder}")
  viola_sandboxed(${name}-applet)
endfunction()

viola_worker(viola-find helpers/find)
target_link_libraries(viola-find PRIVATE PkgConfig::EXT2FS)
viola_worker(viola-applet helpers/applet)
set_target_properties(viola-applet PROPERTIES ENABLE_EXPORTS ON)
file(CREATE_LINK "${RESOURCES_FROM_BINDIR}/viola-applet" "${CMAKE_BINARY_DIR}/viola-applet.link"
     SYMBOLIC)
install(FILES "${CMAKE_BINARY_DIR}/viola-applet.link" TYPE BIN RENAME viola-applet)

file(GLOB APPLETS RELATIVE "${CMAKE_SOURCE_DIR}/applets" CONFIGURE_DEPENDS applets/*)
if(NOT AVFORMAT_FOUND)
  message(STATUS "No libavformat, so the frames applet is left out")
  list(REMOVE_ITEM APPLETS frames)
endif()
foreach(applet ${APPLETS})
  viola_sources(sources applets/${applet})
  viola_applet(${applet} applets ${sources})
  install(TARGETS ${applet}-applet DESTINATION "${RESOURCE_DIR}/applets")
endforeach()
target_link_libraries(crypt-applet PRIVATE PkgConfig::SODIUM)
target_link_libraries(compress-applet PRIVATE PkgConfig::ZSTD PkgConfig::ZLIB)
target_link_libraries(decompress-applet PRIVATE PkgConfig::ZSTD PkgConfig::ZLIB)
if(TARGET frames-applet)
  target_link_libraries(frames-applet PRIVATE PkgConfig::AVFORMAT)
endif()

cmake_minimum_required(VERSION 3.22)
project(viola VERSION 0.1.0 LANGUAGES C)

option(VIOLA_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)
option(VIOLA_WERROR "Treat warnings as errors" OFF)
option(VIOLA_TESTS "Build the unit tests and the plugins that only tests use" OFF)
set(VIOLA_SYSTEM_DIR lib CACHE STRING "The folder that holds systemd/ and udev/")
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "" FORCE)
endif()

include(GNUInstallDirs)
find_package(PkgConfig REQUIRED)
find_package(Threads REQUIRED)
pkg_check_modules(URING REQUIRED IMPORTED_TARGET liburing>=2.3)
pkg_check_modules(JANSSON REQUIRED IMPORTED_TARGET jansson)
pkg_check_modules(ISAL REQUIRED IMPORTED_TARGET libisal)
pkg_check_modules(NETLINK REQUIRED IMPORTED_TARGET libnl-genl-3.0)
pkg_check_modules(SYSTEMD REQUIRED IMPORTED_TARGET libsystemd)
pkg_check_modules(NBD REQUIRED IMPORTED_TARGET libnbd)
pkg_check_modules(BLKID REQUIRED IMPORTED_TARGET blkid)
pkg_check_modules(XXHASH REQUIRED IMPORTED_TARGET libxxhash)
pkg_check_modules(SODIUM REQUIRED IMPORTED_TARGET libsodium)
pkg_check_modules(SSL REQUIRED IMPORTED_TARGET openssl)
pkg_check_modules(CRYPTO REQUIRED IMPORTED_TARGET libcrypto)
pkg_check_modules(CRYPTSETUP REQUIRED IMPORTED_TARGET libcryptsetup)
pkg_check_modules(KEYUTILS REQUIRED IMPORTED_TARGET libkeyutils)
pkg_check_modules(CURL REQUIRED IMPORTED_TARGET libcurl)
pkg_check_modules(LZ4 REQUIRED IMPORTED_TARGET liblz4)
pkg_check_modules(ZSTD REQUIRED IMPORTED_TARGET libzstd)
find_library(EV_LIBRARY ev REQUIRED)

set(CMAKE_C_STANDARD 17)
set(CMAKE_C_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
# Assertions stay on: a daemon that stops is better than one that writes to the wrong place.
set(CMAKE_C_FLAGS_RELEASE "-O2 -g")
add_compile_definitions(_GNU_SOURCE _FILE_OFFSET_BITS=64)
# Callbacks often ignore a parameter, and tables leave their last fields zero.
add_compile_options(-Wall -Wextra -Wshadow -Wvla -Wstrict-prototypes -Wmissing-prototypes
                    -Wno-unused-parameter -Wno-missing-field-initializers -Wno-psabi
                    -fstack-clash-protection -fno-omit-frame-pointer)
if(VIOLA_WERROR)
  add_compile_options(-Werror)
endif()
if(VIOLA_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()
include_directories(include)

# Programs find their plugins relative to themselves, so an installed tree can be moved.
set(RESOURCE_DIR "${CMAKE_INSTALL_LIBDIR}/viola")
file(RELATIVE_PATH RESOURCES_FROM_BINDIR "${CMAKE_INSTALL_FULL_BINDIR}"
     "${CMAKE_INSTALL_FULL_LIBDIR}/viola")

function(viola_sources variable)
  list(TRANSFORM ARGN APPEND "/*.c")
  file(GLOB sources CONFIGURE_DEPENDS ${ARGN})
  set(${variable} ${sources} PARENT_SCOPE)
endfunction()

viola_sources(BASE_SOURCES src/base)
add_library(base STATIC ${BASE_SOURCES})
target_include_directories(base PUBLIC src)
target_compile_definitions(base PUBLIC VIOLA_VERSION="${PROJECT_VERSION}"
                           RESOURCES_FROM_BINDIR="${RESOURCES_FROM_BINDIR}")
target_link_libraries(base PUBLIC PkgConfig::JANSSON Threads::Threads)

viola_sources(ENGINE_SOURCES src/runtime src/linux src/config src/graph src/store src/control)
add_library(engine OBJECT ${ENGINE_SOURCES})
target_link_libraries(engine PUBLIC base PkgConfig::URING PkgConfig::ISAL PkgConfig::BLKID
                      PkgConfig::SODIUM PkgConfig::KEYUTILS ${EV_LIBRARY} ${CMAKE_DL_LIBS})
# libev's macros pun types.
set_source_files_properties(src/control/control.c PROPERTIES COMPILE_OPTIONS -fno-strict-aliasing)

# A program that exports the plugin API.
function(viola_program name)
  add_executable(${name} ${ARGN})
  target_link_libraries(${name} PRIVATE engine)
  target_link_options(${name} PRIVATE LINKER:-z,now)
  set_target_properties(${name} PROPERTIES ENABLE_EXPORTS ON)
endfunction()

function(viola_plugin name folder)
  add_library(${name}-plugin MODULE ${ARGN})
  target_link_options(${name}-plugin PRIVATE LINKER:--no-as-needed)
  set_target_properties(${name}-plugin PROPERTIES PREFIX "" OUTPUT_NAME ${name}
                        LIBRARY_OUTPUT_DIRECTORY "${CMAKE_BINARY_DIR}/${folder}")
endfunction()

viola_sources(DAEMON_SOURCES src/nbd src/device src/cluster src/daemon)
viola_program(violad ${DAEMON_SOURCES})
target_link_libraries(violad PRIVATE PkgConfig::NETLINK PkgConfig::SYSTEMD PkgConfig::SSL)
viola_sources(CTL_SOURCES ctl)
viola_program(violactl ${CTL_SOURCES})
viola_sources(SIM_SOURCES src/sim)
viola_program(viola-sim ${SIM_SOURCES})
install(TARGETS violad violactl viola-sim)

viola_sources(ATTACH_SOURCES helpers/attach)
add_executable(viola-attach ${ATTACH_SOURCES} src/device/kernel.c src/device/usage.c)
target_link_libraries(viola-attach PRIVATE base PkgConfig::NETLINK PkgConfig::NBD)
add_executable(viola-luks helpers/luks/main.c)
target_link_libraries(viola-luks PRIVATE base PkgConfig::CRYPTSETUP PkgConfig::SODIUM)
add_library(viola-http MODULE helpers/http/http.c)
target_link_libraries(viola-http PRIVATE base PkgConfig::CURL)
set_target_properties(viola-http PROPERTIES PREFIX "")
install(TARGETS viola-attach viola-luks viola-http DESTINATION "${RESOURCE_DIR}")

file(GLOB LAYERS RELATIVE "${CMAKE_SOURCE_DIR}/layers" CONFIGURE_DEPENDS layers/*)
foreach(layer ${LAYERS})
  viola_sources(sources layers/${layer})
  viola_plugin(${layer} layers ${sources})
  install(TARGETS ${layer}-plugin DESTINATION "${RESOURCE_DIR}/layers")
endforeach()
target_link_libraries(crypt-plugin PRIVATE PkgConfig::CRYPTO PkgConfig::SODIUM)
target_link_libraries(nbd-plugin PRIVATE PkgConfig::NBD)
target_link_libraries(pool-plugin PRIVATE PkgConfig::NBD)
target_link_libraries(raid-plugin PRIVATE PkgConfig::ISAL)
if(TARGET log-plugin)
  target_link_libraries(log-plugin PRIVATE PkgConfig::ISAL PkgConfig::LZ4 PkgConfig::ZSTD)
endif()
target_link_libraries(slice-plugin PRIVATE PkgConfig::ISAL)
target_link_libraries(checksum-plugin PRIVATE PkgConfig::ISAL PkgConfig::XXHASH PkgConfig::SODIUM
                      PkgConfig::CRYPTO)

file(RELATIVE_PATH PREFIX_FROM_PKGCONFIG "${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig"
     "${CMAKE_INSTALL_PREFIX}")
configure_file(cmake/viola.pc.in viola.pc @ONLY)
install(FILES "${CMAKE_BINARY_DIR}/viola.pc" DESTINATION "${CMAKE_INSTALL_LIBDIR}/pkgconfig")
install(DIRECTORY include/viola TYPE INCLUDE)

include(cmake/service.cmake)

if(VIOLA_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()

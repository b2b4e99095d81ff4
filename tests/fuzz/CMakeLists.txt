# A project of its own, built by ./run: it needs clang, and compiles only the parsers.
cmake_minimum_required(VERSION 3.22)
project(keyferry_fuzz LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_EXTENSIONS OFF)
get_filename_component(ROOT ../.. ABSOLUTE)
find_package(fmt REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(LIBS REQUIRED IMPORTED_TARGET liblzf libisal)

add_compile_options(-O1 -gline-tables-only -D_GLIBCXX_ASSERTIONS -fno-sanitize-recover=all
                    -fsanitize=fuzzer-no-link,address,undefined)
add_link_options(-fsanitize=fuzzer,address,undefined)

file(GLOB rdb CONFIGURE_DEPENDS ${ROOT}/core/rdb/*.cc)
add_library(parsers STATIC ${rdb}
  ${ROOT}/proxy/aof/ledger.cc
  ${ROOT}/proxy/aof/manifest.cc
  ${ROOT}/core/base/status.cc
  ${ROOT}/core/base/text.cc
  ${ROOT}/proxy/aof_tools/analysis.cc
  ${ROOT}/core/resp/command.cc
  ${ROOT}/core/resp/info.cc)
target_include_directories(parsers PUBLIC ${ROOT})
target_link_libraries(parsers PUBLIC fmt::fmt PkgConfig::LIBS)

file(GLOB targets CONFIGURE_DEPENDS *_fuzz.cc)
foreach(source ${targets})
  get_filename_component(name ${source} NAME_WE)
  add_executable(${name} ${source})
  target_link_libraries(${name} PRIVATE parsers)
endforeach()

# Unoptimised, since Beast and the JSON library take long to compile.
find_package(OpenSSL REQUIRED)
target_sources(control_fuzz PRIVATE
  ${ROOT}/cli/control/http_call.cc
  ${ROOT}/cli/control/json.cc
  ${ROOT}/config/address.cc
  ${ROOT}/config/text_file.cc
  ${ROOT}/config/values.cc
  ${ROOT}/migrate/report/readiness.cc
  ${ROOT}/migrate/report/status_report.cc)
target_compile_options(control_fuzz PRIVATE -O0)
target_compile_definitions(control_fuzz PRIVATE BOOST_BEAST_USE_STD_STRING_VIEW)
target_link_libraries(control_fuzz PRIVATE OpenSSL::Crypto)

file(GLOB session CONFIGURE_DEPENDS ${ROOT}/proxy/gateway/session/*.cc)
target_sources(gateway_fuzz PRIVATE ${session}
  ${ROOT}/config/values.cc
  ${ROOT}/core/base/clock.cc
  ${ROOT}/core/resp/frame_scanner.cc
  ${ROOT}/core/resp/value_tree.cc
  ${ROOT}/proxy/gateway/announce.cc)
set_target_properties(gateway_fuzz PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
target_compile_options(gateway_fuzz PRIVATE -O0)
target_link_libraries(gateway_fuzz PRIVATE OpenSSL::Crypto)

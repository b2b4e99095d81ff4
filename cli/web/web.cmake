# The HTTP server's libraries, and the page's files as string constants.
find_package(Boost 1.74 CONFIG REQUIRED)
find_library(PROMETHEUS_CORE_LIBRARY prometheus-cpp-core REQUIRED)
target_link_libraries(keyferry_cli PRIVATE Boost::headers ${PROMETHEUS_CORE_LIBRARY})
# Beast is slow to compile, so its users stay out of their folders' units.
set_source_files_properties(${CMAKE_CURRENT_LIST_DIR}/http_server.cc
  ${CMAKE_CURRENT_SOURCE_DIR}/control/http_call.cc PROPERTIES
  SKIP_UNITY_BUILD_INCLUSION ON
  COMPILE_DEFINITIONS BOOST_BEAST_USE_STD_STRING_VIEW)

foreach(kind html css js)
  set(asset ${CMAKE_CURRENT_LIST_DIR}/page/page.${kind})
  file(READ ${asset} PAGE_${kind})
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${asset})
endforeach()
configure_file(${CMAKE_CURRENT_LIST_DIR}/assets.cc.in assets.cc @ONLY)
target_sources(keyferry_cli PRIVATE ${CMAKE_CURRENT_BINARY_DIR}/assets.cc)

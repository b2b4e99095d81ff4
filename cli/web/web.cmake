# The HTTP server's libraries, and the page's files as string constants.
find_library(HTTP_PARSER_LIBRARY http_parser REQUIRED)
find_library(PROMETHEUS_CORE_LIBRARY prometheus-cpp-core REQUIRED)
target_link_libraries(keyferry_cli PRIVATE ${HTTP_PARSER_LIBRARY} ${PROMETHEUS_CORE_LIBRARY})

foreach(kind html css js)
  set(asset ${CMAKE_CURRENT_LIST_DIR}/page/page.${kind})
  file(READ ${asset} PAGE_${kind})
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${asset})
endforeach()
configure_file(${CMAKE_CURRENT_LIST_DIR}/assets.cc.in assets.cc @ONLY)
target_sources(keyferry_cli PRIVATE ${CMAKE_CURRENT_BINARY_DIR}/assets.cc)

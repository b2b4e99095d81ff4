# Runs at install time, since the units name the program and only then is the prefix known.
cmake_minimum_required(VERSION 3.22)

function(install_unit template name TITLE CONFIG FOLDER)
  cmake_path(ABSOLUTE_PATH BINDIR BASE_DIRECTORY ${CMAKE_INSTALL_PREFIX})
  set(PROGRAM ${BINDIR}/keyferry)
  set(unit ${CMAKE_INSTALL_PREFIX}/lib/systemd/system/${name})
  message(STATUS "Installing: $ENV{DESTDIR}${unit}")
  file(READ ${CMAKE_CURRENT_LIST_DIR}/confinement.in CONFINEMENT)
  configure_file(${CMAKE_CURRENT_LIST_DIR}/${template}.service.in $ENV{DESTDIR}${unit} @ONLY
                 NO_SOURCE_PERMISSIONS)
  set(CMAKE_INSTALL_MANIFEST_FILES ${CMAKE_INSTALL_MANIFEST_FILES} ${unit} PARENT_SCOPE)
endfunction()

install_unit(keyferry keyferry.service "" keyferry default)
install_unit(keyferry keyferry@.service " %i" %i %i)
install_unit(gateway keyferry-gateway.service "" gateway "")
install_unit(gateway keyferry-gateway@.service " %i" gateway-%i "")

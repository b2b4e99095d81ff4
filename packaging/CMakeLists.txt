# What `cmake --install` puts in place, and the Debian package made of it. Nothing is installed
# outside the prefix, so an install never overwrites a configuration.
include(GNUInstallDirs)
install(TARGETS keyferry)

add_executable(keyferry-describe describe/completion.cc describe/describe.cc describe/man_page.cc)
keyferry_group_by_folder(keyferry-describe)
target_link_libraries(keyferry-describe PRIVATE keyferry_cli)
target_compile_options(keyferry-describe PRIVATE -O0)

# Writes `name` from describe/KIND.in and the program's tables, and installs it in `folder`.
function(keyferry_describe kind folder name)
  set(template ${CMAKE_CURRENT_SOURCE_DIR}/describe/${kind}.in)
  set(output ${CMAKE_CURRENT_BINARY_DIR}/${kind}/${name})
  file(MAKE_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR}/${kind})
  add_custom_command(OUTPUT ${output} COMMAND keyferry-describe ${kind} ${template} ${output}
                     DEPENDS keyferry-describe ${template} VERBATIM)
  target_sources(keyferry_described PRIVATE ${output})
  install(FILES ${output} DESTINATION ${folder})
endfunction()

add_custom_target(keyferry_described ALL)
keyferry_describe(man ${CMAKE_INSTALL_MANDIR}/man1 keyferry.1)
keyferry_describe(bash ${CMAKE_INSTALL_DATADIR}/bash-completion/completions keyferry)
keyferry_describe(zsh ${CMAKE_INSTALL_DATADIR}/zsh/site-functions _keyferry)
# Whoever builds only the program can still install.
add_dependencies(keyferry keyferry_described)

install(CODE "set(BINDIR \"${CMAKE_INSTALL_BINDIR}\")")
install(SCRIPT systemd/install.cmake)
install(FILES systemd/sysusers.conf DESTINATION lib/sysusers.d RENAME keyferry.conf)

# Laid out as in the repository, so that the links between them hold.
set(doc ${CMAKE_INSTALL_DOCDIR})
install(FILES ../README.md ../CONTRIBUTING.md ../LICENSE DESTINATION ${doc})
install(DIRECTORY ../docs DESTINATION ${doc})
install(FILES ../config/keyferry.example.yaml DESTINATION ${doc}/config)
install(DIRECTORY examples DESTINATION ${doc}/packaging)

include(debian/package.cmake)

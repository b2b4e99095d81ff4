# CPack runs this on the installed tree, to add what only a package has and meet Debian's policy.
cmake_minimum_required(VERSION 3.22)
set(root ${CPACK_TEMPORARY_DIRECTORY})
set(doc ${root}/usr/share/doc/keyferry)

function(run)
  execute_process(COMMAND ${ARGN} COMMAND_ERROR_IS_FATAL ANY)
endfunction()

# The example, less its addresses, so that a service which nobody has set up copies nothing. Less
# its folder too: the unit names that, and a copy of the file must not point at another migration.
file(READ ${doc}/config/keyferry.example.yaml config)
string(REGEX REPLACE "\n(source|target): [^\n]*" "\n# \\1: HOST:PORT" config "${config}")
string(REGEX REPLACE "\n#[^\n]*\ndir: [^\n]*\n" "" config "${config}")
string(REGEX MATCH "\n.*" config "${config}")
file(WRITE ${root}/etc/keyferry/keyferry.yaml "\
# For keyferry.service, whose data folder is /var/lib/keyferry/default. Set source and target.
# A copy named NAME.yaml is for keyferry@NAME.service and /var/lib/keyferry/NAME.${config}")

# Debian 12 keeps units in /lib, and packages' zsh completion apart from the administrator's.
file(MAKE_DIRECTORY ${root}/lib)
file(RENAME ${root}/usr/lib/systemd ${root}/lib/systemd)
file(RENAME ${root}/usr/share/zsh/site-functions ${root}/usr/share/zsh/vendor-completions)

file(RENAME ${doc}/LICENSE ${doc}/copyright)
set(ENV{LC_ALL} C)
string(TIMESTAMP date "%a, %d %b %Y %H:%M:%S +0000" UTC)
file(WRITE ${doc}/changelog "\
keyferry (${CPACK_PACKAGE_VERSION}) unstable; urgency=medium

  * Built from the commit that `keyferry --version` names.

 -- ${CPACK_PACKAGE_CONTACT}  ${date}
")
run(gzip -9n ${doc}/changelog ${root}/usr/share/man/man1/keyferry.1)

# Whatever the builder's umask.
run(chmod -R u=rwX,go=rX ${root})

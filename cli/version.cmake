# Run by every build, with ROOT, VERSION and OUTPUT. It touches OUTPUT only if the commit changed.
cmake_minimum_required(VERSION 3.22)

# `git archive` fills this in.
set(COMMIT "$Format:%H$")

# Without a .git of its own, a tarball must not take the commit of a repository around it.
if(EXISTS ${ROOT}/.git)
  execute_process(COMMAND git -C ${ROOT} rev-parse HEAD OUTPUT_VARIABLE COMMIT ERROR_QUIET)
  execute_process(COMMAND git -C ${ROOT} --no-optional-locks status --porcelain -uno
                  OUTPUT_VARIABLE changes ERROR_QUIET)
endif()

if(NOT COMMIT MATCHES "^[0-9a-f]+\n?$")
  set(COMMIT unknown)
else()
  string(SUBSTRING ${COMMIT} 0 12 COMMIT)
  if(changes)
    string(APPEND COMMIT -dirty)
  endif()
endif()
configure_file(${CMAKE_CURRENT_LIST_DIR}/version.cc.in ${OUTPUT} @ONLY)

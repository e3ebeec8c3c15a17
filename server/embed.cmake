# Writes INPUT as the C string embedded_NAME in the header OUTPUT.
#
# Redis has no require(), so each module that a Lua file requires is put in front of it, once.
# The whole script is also written beside the header, where tests find it.
cmake_minimum_required(VERSION 3.18)

function(add_modules_of path)
  file(READ ${path} text)
  get_filename_component(folder ${path} DIRECTORY)
  string(REGEX MATCHALL "require\\(\"[a-z_]+\"\\)" calls "${text}")
  foreach(call ${calls})
    string(REGEX REPLACE "require\\(\"([a-z_]+)\"\\)" "\\1" module ${call})
    if(NOT module IN_LIST added)
      list(APPEND added ${module})
      add_modules_of(${folder}/${module}.lua)
      string(APPEND modules "local module_${module} = (function()\n${body}end)()\n")
    endif()
  endforeach()
  string(REGEX REPLACE "require\\(\"([a-z_]+)\"\\)" "module_\\1" text "${text}")
  set(body "${text}" PARENT_SCOPE)
  set(modules "${modules}" PARENT_SCOPE)
  set(added "${added}" PARENT_SCOPE)
endfunction()

if(INPUT MATCHES "\\.lua$")
  add_modules_of(${INPUT})
  get_filename_component(file_name ${INPUT} NAME)
  get_filename_component(output_folder ${OUTPUT} DIRECTORY)
  set(INPUT ${output_folder}/${file_name})
  file(WRITE ${INPUT} "${modules}${body}")
endif()

file(READ ${INPUT} bytes HEX)
string(REGEX REPLACE "(..)" "\\\\x\\1" bytes "${bytes}")
file(WRITE ${OUTPUT} "#pragma once\nstatic const char embedded_${NAME}[] = \"${bytes}\";\n")

# Writes INPUT as the C string embedded_NAME in the header OUTPUT.
#
# Redis has no require(). A module that an unindented `local` requires is put in front of the script,
# once. Any other is pasted where it is required, so it costs nothing until that line runs.
# The whole script is also written beside the header, where tests find it.
cmake_minimum_required(VERSION 3.18)

function(add_modules_of path)
  file(READ ${path} text)
  get_filename_component(folder ${path} DIRECTORY)
  while("\n${text}" MATCHES "\n(local [a-z_]+ = )require\\(\"([a-z_]+)\"\\)")
    set(start "${CMAKE_MATCH_1}")
    set(module ${CMAKE_MATCH_2})
    if(NOT module IN_LIST added)
      list(APPEND added ${module})
      add_modules_of(${folder}/${module}.lua)
      string(APPEND modules "local module_${module} = (function()\n${body}end)()\n")
    endif()
    string(REPLACE "${start}require(\"${module}\")" "${start}module_${module}" text "${text}")
  endwhile()
  while(text MATCHES "require\\(\"([a-z_]+)\"\\)")
    set(module ${CMAKE_MATCH_1})
    add_modules_of(${folder}/${module}.lua)
    string(REPLACE "require(\"${module}\")" "(function()\n${body}end)()" text "${text}")
  endwhile()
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

# Writes INPUT as the C string embedded_NAME in the header OUTPUT.
#
# Redis has no require(). A module that an unindented `local` requires is put in front of the script,
# once. Any other is pasted where it is required, so it costs nothing until that line runs.
# The whole script is also written beside the header, where tests find it.
cmake_minimum_required(VERSION 3.18)

# A module is named from its own folder, or as FOLDER.NAME from another.
function(add_module folder module)
  string(REPLACE "." "/" path ${module})
  if(NOT path STREQUAL module)
    set(path ../${path})
  endif()
  add_modules_of(${folder}/${path}.lua)
  set(body "${body}" PARENT_SCOPE)
  set(modules "${modules}" PARENT_SCOPE)
  set(added "${added}" PARENT_SCOPE)
endfunction()

function(add_modules_of path)
  file(READ ${path} text)
  get_filename_component(folder ${path} DIRECTORY)
  while("\n${text}" MATCHES "\n(local [a-z_]+ = )require\\(\"(([a-z]+\\.)?([a-z_]+))\"\\)")
    set(start "${CMAKE_MATCH_1}")
    set(module ${CMAKE_MATCH_2})
    set(name ${CMAKE_MATCH_4})
    if(NOT name IN_LIST added)
      list(APPEND added ${name})
      add_module(${folder} ${module})
      string(APPEND modules "local module_${name} = (function()\n${body}end)()\n")
    endif()
    string(REPLACE "${start}require(\"${module}\")" "${start}module_${name}" text "${text}")
  endwhile()
  while(text MATCHES "require\\(\"([a-z_.]+)\"\\)")
    set(module ${CMAKE_MATCH_1})
    add_module(${folder} ${module})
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

# Run by CPack on the staged files: compressed manual pages, and modes that ignore the umask.
execute_process(COMMAND find . -path "*/man/man?/*" -type f -exec gzip -9n {} +
                WORKING_DIRECTORY "${CPACK_TEMPORARY_DIRECTORY}" COMMAND_ERROR_IS_FATAL ANY)
execute_process(COMMAND chmod -R u=rwX,go=rX,a-s "${CPACK_TEMPORARY_DIRECTORY}"
                COMMAND_ERROR_IS_FATAL ANY)

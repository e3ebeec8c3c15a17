# Run by CPack on the staged files: compressed manual pages, and folders that ignore the umask.
execute_process(COMMAND find . -path "*/man/man?/*" -type f -exec gzip -9n {} +
                        -o -type d -exec chmod 0755 {} +
                WORKING_DIRECTORY "${CPACK_TEMPORARY_DIRECTORY}" COMMAND_ERROR_IS_FATAL ANY)

/* The lines of one log: plain or gzip, in any encoding that encoding.h reads, ended by LF, CRLF or
 * CR. "-" is standard input. */
#pragma once

#include "base/buffer.h"

struct log_file;

/* NULL, with errno set, if it cannot be opened. */
struct log_file *log_file_open(const char *path);
void log_file_close(struct log_file *file);

/* The line lasts until the next call; one above a megabyte is cut. Returns false at the end. */
bool log_file_next(struct log_file *file, struct slice *line);
/* Why reading ended early, or NULL. */
const char *log_file_fault(const struct log_file *file);
/* Of the file as stored; the size is 0 where it is not known. */
int64_t log_file_size(const struct log_file *file);
int64_t log_file_position(const struct log_file *file);

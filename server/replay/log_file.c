#include "replay/log_file.h"

#include "base/alloc.h"
#include "base/encoding.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zlib.h>

enum { PIECE_SIZE = 64 * 1024, LINE_SIZE_MAX = 1024 * 1024 };

struct log_file {
    gzFile input;
    int64_t size;
    struct decoder decoder;
    struct buffer text;
    size_t consumed;
    bool is_in_cut_line;
    bool has_ended;
    const char *fault;
    char piece[PIECE_SIZE];
};

struct log_file *log_file_open(const char *path) {
    int descriptor = strcmp(path, "-") == 0 ? dup(STDIN_FILENO) : open(path, O_RDONLY | O_CLOEXEC);
    if (descriptor < 0) {
        return NULL;
    }
    struct stat status = {0};
    fstat(descriptor, &status);
    gzFile input = S_ISDIR(status.st_mode) ? NULL : gzdopen(descriptor, "rb");
    if (!input) {
        close(descriptor);
        errno = S_ISDIR(status.st_mode) ? EISDIR : ENOMEM;
        return NULL;
    }
    struct log_file *file = must_alloc(sizeof *file);
    file->input = input;
    file->size = S_ISREG(status.st_mode) ? status.st_size : 0;
    buffer_reserve(&file->text, PIECE_SIZE);
    return file;
}

void log_file_close(struct log_file *file) {
    gzclose(file->input);
    buffer_free(&file->text);
    free(file);
}

static void read_piece(struct log_file *file) {
    buffer_drop_front(&file->text, file->consumed);
    file->consumed = 0;
    int size = gzread(file->input, file->piece, sizeof file->piece);
    if (size > 0) {
        decoder_feed(&file->decoder, (struct slice){file->piece, (size_t)size}, &file->text);
        return;
    }
    int error = Z_OK;
    gzerror(file->input, &error);
    if (error != Z_OK) {
        file->fault = error == Z_ERRNO ? strerror(errno) : "its gzip data is cut off or damaged";
    }
    decoder_finish(&file->decoder, &file->text);
    file->has_ended = true;
}

bool log_file_next(struct log_file *file, struct slice *line) {
    for (;;) {
        struct slice rest = {file->text.data + file->consumed, file->text.size - file->consumed};
        const char *end = memchr(rest.data, '\n', rest.size);
        if (!end && !file->has_ended && rest.size < LINE_SIZE_MAX) {
            read_piece(file);
            continue;
        }
        if (rest.size == 0) {
            return false;
        }
        *line = (struct slice){rest.data, end ? (size_t)(end - rest.data) : rest.size};
        file->consumed += line->size + (end != NULL);
        bool is_a_tail = file->is_in_cut_line;
        file->is_in_cut_line = !end;
        if (!is_a_tail) {
            return true;
        }
    }
}

const char *log_file_fault(const struct log_file *file) {
    return file->fault;
}

int64_t log_file_size(const struct log_file *file) {
    return file->size;
}

int64_t log_file_position(const struct log_file *file) {
    return file->size > 0 ? gzoffset(file->input) : 0;
}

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
    bool follows_cr;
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

static const char *packing_fault(struct slice start) {
    if (slice_starts_with(start, SLICE("\x28\xb5\x2f\xfd"))) {
        return "it is packed with zstd; pipe it in from zstdcat";
    }
    if (slice_starts_with(start, SLICE("\3757zXZ"))) {
        return "it is packed with xz; pipe it in from xzcat";
    }
    if (slice_starts_with(start, SLICE("PK\3\4"))) {
        return "it is a zip archive; pipe it in from unzip -p";
    }
    return slice_starts_with(start, SLICE("BZh")) ? "it is packed with bzip2; pipe it in from bzcat"
                                                  : NULL;
}

/* Turns each CRLF and each lone CR after `start` into LF. */
static void unify_line_ends(struct log_file *file, size_t start) {
    struct buffer *text = &file->text;
    if (!file->follows_cr && !memchr(text->data + start, '\r', text->size - start)) {
        return;
    }
    size_t kept = start;
    for (size_t i = start; i < text->size; i++) {
        char byte = text->data[i];
        if (byte != '\n' || !file->follows_cr) {
            text->data[kept++] = byte == '\r' ? '\n' : byte;
        }
        file->follows_cr = byte == '\r';
    }
    text->size = kept;
}

static void read_piece(struct log_file *file) {
    buffer_drop_front(&file->text, file->consumed);
    file->consumed = 0;
    size_t start = file->text.size;
    bool is_first = gztell(file->input) == 0;
    int size = gzread(file->input, file->piece, sizeof file->piece);
    struct slice piece = {file->piece, size > 0 ? (size_t)size : 0};
    file->fault = is_first ? packing_fault(piece) : NULL;
    if (size > 0 && !file->fault) {
        decoder_feed(&file->decoder, piece, &file->text);
        unify_line_ends(file, start);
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

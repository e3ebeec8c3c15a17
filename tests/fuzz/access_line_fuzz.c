#include "fuzz/fuzz.h"

#include "front/log/access_line.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    struct access_reader reader = {0};
    struct access_line line;
    if (!access_line_read(&reader, (struct slice){(const char *)data, size}, &line)) {
        /* Past this the buffer could have moved under texts that point into it. */
        REQUIRE(reader.decoded.size <= size);
        REQUIRE(line.time_ms >= 0 && (line.peer.data || line.xff.data));
        REQUIRE(!line.status.data || line.status.size == 3);
        struct attribute attributes[ACCESS_ATTRIBUTES_MAX];
        struct buffer copy = {0};
        for (size_t i = access_line_attributes(&line, attributes); i > 0; i--) {
            buffer_add(&copy, attributes[i - 1].value);
        }
        REQUIRE(copy.size <= size);
        buffer_free(&copy);
    }
    access_reader_free(&reader);
    return 0;
}

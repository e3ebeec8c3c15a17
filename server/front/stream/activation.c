#include "front/stream/activation.h"

#include <stdlib.h>
#include <unistd.h>

enum { FIRST_PASSED_DESCRIPTOR = 3 };

static bool is_listening(int descriptor) {
    int accepts = 0;
    socklen_t size = sizeof accepts;
    return getsockopt(descriptor, SOL_SOCKET, SO_ACCEPTCONN, &accepts, &size) == 0 && accepts;
}

int activation_find(const struct endpoint *wanted, const char *name) {
    int64_t pid;
    int64_t count;
    if (!slice_to_count(slice_of(getenv("LISTEN_PID")), INT32_MAX, &pid) || pid != getpid() ||
        !slice_to_count(slice_of(getenv("LISTEN_FDS")), UINT16_MAX, &count)) {
        return -1;
    }
    struct slice names = slice_of(getenv("LISTEN_FDNAMES"));
    int named = -1;
    for (int i = 0; i < count; i++) {
        int descriptor = FIRST_PASSED_DESCRIPTOR + i;
        struct slice passed_name = {0};
        if (names.size > 0) {
            slice_cut(&names, ':', &passed_name);
        }
        if (!is_listening(descriptor)) {
            continue;
        }
        struct endpoint passed = endpoint_of_descriptor(descriptor);
        if (endpoint_equal(&passed, wanted)) {
            return descriptor;
        }
        if (named < 0 && slice_equal(passed_name, slice_of(name))) {
            named = descriptor;
        }
    }
    return named;
}

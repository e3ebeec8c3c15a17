/* For LD_PRELOAD: counts a process's allocations in the 8-byte file $ALLOCATION_COUNT. */
#include <fcntl.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/mman.h>

void *__libc_malloc(size_t size);
void *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *block, size_t size);

static atomic_llong before_mapping;
static atomic_llong *allocations = &before_mapping;

__attribute__((constructor)) static void map_count(void) {
    const char *path = getenv("ALLOCATION_COUNT");
    if (path) {
        allocations = mmap(NULL, 8, PROT_READ | PROT_WRITE, MAP_SHARED, open(path, O_RDWR), 0);
    }
}

void *malloc(size_t size) {
    ++*allocations;
    return __libc_malloc(size);
}

void *calloc(size_t count, size_t size) {
    ++*allocations;
    return __libc_calloc(count, size);
}

void *realloc(void *block, size_t size) {
    ++*allocations;
    return __libc_realloc(block, size);
}

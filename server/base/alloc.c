#include "base/alloc.h"

#include <stdalign.h>
#include <stdio.h>
#include <stdlib.h>

/* Each waiting request has an arena, and most need little of it. */
enum { FIRST_BLOCK_SIZE = 768, BLOCK_SIZE = 8192, OWN_BLOCK_FROM = BLOCK_SIZE / 2 };

struct arena_block {
    struct arena_block *next;
    size_t size;
    size_t used;
    alignas(max_align_t) char bytes[];
};

static void *or_die(void *block) {
    if (!block) {
        fputs("penstock: out of memory\n", stderr);
        abort();
    }
    return block;
}

void *must_alloc(size_t size) {
    return or_die(calloc(1, size > 0 ? size : 1));
}

void *must_realloc(void *block, size_t size) {
    return or_die(realloc(block, size > 0 ? size : 1));
}

static char *copy_into(char *copy, struct slice text) {
    if (text.size > 0) {
        memcpy(copy, text.data, text.size);
    }
    copy[text.size] = '\0';
    return copy;
}

char *must_copy(struct slice text) {
    return copy_into(must_realloc(NULL, text.size + 1), text);
}

/* A large allocation gets a block of its own, behind the one that is being filled. */
static struct arena_block *add_block(struct arena *arena, size_t needed) {
    bool is_own = needed >= OWN_BLOCK_FROM;
    bool is_first = !arena->blocks && needed <= FIRST_BLOCK_SIZE;
    size_t size = is_own ? needed : is_first ? FIRST_BLOCK_SIZE : BLOCK_SIZE;
    struct arena_block **place = is_own && arena->blocks ? &arena->blocks->next : &arena->blocks;
    struct arena_block *block = must_realloc(NULL, sizeof *block + size);
    *block = (struct arena_block){.next = *place, .size = size};
    *place = block;
    return block;
}

static char *take(struct arena *arena, size_t size) {
    size = (size + alignof(max_align_t) - 1) & ~(alignof(max_align_t) - 1);
    struct arena_block *block = arena->blocks;
    if (!block || block->size - block->used < size) {
        block = add_block(arena, size);
    }
    char *start = block->bytes + block->used;
    block->used += size;
    return start;
}

void *arena_alloc(struct arena *arena, size_t size) {
    return memset(take(arena, size), 0, size);
}

struct slice arena_copy(struct arena *arena, struct slice text) {
    return (struct slice){copy_into(take(arena, text.size + 1), text), text.size};
}

void arena_reset(struct arena *arena) {
    struct arena_block *kept = arena->blocks;
    if (!kept || kept->size > BLOCK_SIZE) {
        arena_free(arena);
        return;
    }
    arena->blocks = kept->next;
    arena_free(arena);
    kept->next = NULL;
    kept->used = 0;
    arena->blocks = kept;
}

void arena_free(struct arena *arena) {
    while (arena->blocks) {
        struct arena_block *block = arena->blocks;
        arena->blocks = block->next;
        free(block);
    }
}

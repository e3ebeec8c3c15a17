#include "base/log_queue.h"

#include "base/alloc.h"
#include "base/buffer.h"

#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

enum { QUEUE_SIZE_MAX = 1024 * 1024, DRAIN_NS = 500000000, SECOND_NS = 1000000000 };

struct log_queue {
    int descriptor;
    pthread_t thread;
    bool has_thread;
    struct buffer writing; /* the thread's own */

    pthread_mutex_t lock; /* of all below */
    pthread_cond_t changed;
    struct buffer waiting;
    enum { RUNNING, CLOSING, DRAINED, ABANDONED } state;
};

/* A pipe keeps a write of up to PIPE_BUF in one piece, so lines stay whole among other writers. */
static size_t next_write_size(struct slice lines) {
    const char *end = lines.size > PIPE_BUF ? memrchr(lines.data, '\n', PIPE_BUF) : NULL;
    return end ? (size_t)(end - lines.data) + 1 : lines.size;
}

static void write_lines(int descriptor, struct slice lines) {
    while (lines.size > 0) {
        ssize_t count = write(descriptor, lines.data, next_write_size(lines));
        if (count > 0) {
            lines = slice_from(lines, (size_t)count);
        } else if (count < 0 && errno == EAGAIN) {
            poll(&(struct pollfd){.fd = descriptor, .events = POLLOUT}, 1, -1);
        } else if (count == 0 || errno != EINTR) {
            return;
        }
    }
}

static void free_queue(struct log_queue *queue) {
    pthread_cond_destroy(&queue->changed);
    pthread_mutex_destroy(&queue->lock);
    buffer_free(&queue->waiting);
    buffer_free(&queue->writing);
    free(queue);
}

static void write_waiting(struct log_queue *queue) {
    struct buffer emptied = queue->writing;
    queue->writing = queue->waiting;
    queue->waiting = emptied;
    pthread_mutex_unlock(&queue->lock);
    write_lines(queue->descriptor, buffer_slice(&queue->writing));
    queue->writing.size = 0;
    pthread_mutex_lock(&queue->lock);
}

static void *run_writer(void *context) {
    struct log_queue *queue = context;
    pthread_mutex_lock(&queue->lock);
    while (queue->state == RUNNING || (queue->state == CLOSING && queue->waiting.size > 0)) {
        if (queue->waiting.size > 0) {
            write_waiting(queue);
        } else {
            pthread_cond_wait(&queue->changed, &queue->lock);
        }
    }
    bool abandoned = queue->state == ABANDONED;
    queue->state = DRAINED;
    pthread_cond_broadcast(&queue->changed);
    pthread_mutex_unlock(&queue->lock);
    if (abandoned) {
        free_queue(queue);
    }
    return NULL;
}

struct log_queue *log_queue_open(int descriptor) {
    struct log_queue *queue = must_alloc(sizeof *queue);
    queue->descriptor = descriptor;
    pthread_mutex_init(&queue->lock, NULL);
    pthread_cond_init(&queue->changed, NULL);

    /* The thread takes no signal: a reader that has gone gives EPIPE and not death. */
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    queue->has_thread = pthread_create(&queue->thread, NULL, run_writer, queue) == 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return queue;
}

bool log_queue_add(struct log_queue *queue, struct slice line) {
    pthread_mutex_lock(&queue->lock);
    bool fits = queue->has_thread && queue->waiting.size + line.size <= QUEUE_SIZE_MAX;
    if (fits) {
        buffer_add(&queue->waiting, line);
        pthread_cond_broadcast(&queue->changed);
    }
    pthread_mutex_unlock(&queue->lock);
    return fits;
}

/* If the thread is stuck in a write, it is left to free the queue, should it ever return. */
static bool drain_or_abandon(struct log_queue *queue) {
    struct timespec deadline;
    clock_gettime(CLOCK_MONOTONIC, &deadline);
    deadline.tv_sec += (deadline.tv_nsec + DRAIN_NS) / SECOND_NS;
    deadline.tv_nsec = (deadline.tv_nsec + DRAIN_NS) % SECOND_NS;

    pthread_mutex_lock(&queue->lock);
    queue->state = CLOSING;
    pthread_cond_broadcast(&queue->changed);
    int error = 0;
    while (queue->state != DRAINED && !error) {
        error = pthread_cond_clockwait(&queue->changed, &queue->lock, CLOCK_MONOTONIC, &deadline);
    }
    bool drained = queue->state == DRAINED;
    if (!drained) {
        queue->state = ABANDONED;
        pthread_detach(queue->thread);
    }
    pthread_mutex_unlock(&queue->lock);
    return drained;
}

void log_queue_close(struct log_queue *queue) {
    if (queue->has_thread) {
        if (!drain_or_abandon(queue)) {
            return;
        }
        pthread_join(queue->thread, NULL);
    }
    free_queue(queue);
}

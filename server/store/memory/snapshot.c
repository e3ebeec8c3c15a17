/* A save goes back and forth: the loop copies a few thousand rows, the thread pool writes them.
 * What changes meanwhile may be missed, and causes the next save. */
#include "store/memory/snapshot.h"

#include "base/file.h"
#include "store/control/replica.h"
#include "store/memory/snapshot_file.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/file.h>
#include <unistd.h>

enum {
    PAUSE_MIN_MS = 100,
    PAUSE_PER_SAVE_TIME = 9, /* so that saving takes a tenth of the time at most */
    RETRY_MS = 5000,
};

struct snapshot {
    uv_loop_t *loop;
    struct control *control;
    struct logger *logger;
    char *folder;
    struct buffer path;
    struct buffer lock_path;
    int lock; /* -1 until held */
    struct buffer warning;
    bool leaves_file_alone;

    uv_timer_t timer;
    uint64_t pause_ms;
    bool unsaved;
    bool saving;
    uint64_t started_at;
    struct control_walk walk;

    /* The thread pool's while it works. */
    uv_work_t work;
    struct snapshot_file file;
    struct buffer piece;
    bool last_piece;
    int error;

    bool closing;
    store_done *closed;
    void *closed_context;
};

static void warn(struct snapshot *snapshot, const char *verb, const char *cause) {
    bool is_news = snapshot->warning.size == 0;
    snapshot->warning.size = 0;
    buffer_printf(&snapshot->warning,
                  "bans and run-time entries will not survive a restart: cannot %s %s: %s", verb,
                  snapshot->file.path, cause);
    buffer_text(&snapshot->warning);
    if (is_news) {
        LOG(snapshot->logger, STORE, WARN, "state_not_kept",
            LOG_SLICE("error", buffer_slice(&snapshot->warning)));
    }
}

static const char *cause_of(int error) {
    return error == EWOULDBLOCK ? "another node uses this data directory" : strerror(error);
}

static int take_lock(struct snapshot *snapshot) {
    if (snapshot->lock >= 0) {
        return 0;
    }
    int error = file_make_folders(snapshot->folder);
    if (error) {
        return error;
    }
    int lock = open(snapshot->lock_path.data, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    if (lock < 0) {
        return errno;
    }
    if (flock(lock, LOCK_EX | LOCK_NB) != 0) {
        error = errno;
        close(lock);
        return error;
    }
    snapshot->lock = lock;
    return 0;
}

static void write_piece(uv_work_t *work) {
    struct snapshot *snapshot = work->data;
    snapshot->error = take_lock(snapshot);
    if (!snapshot->error) {
        snapshot->error = snapshot_file_write(&snapshot->file, buffer_slice(&snapshot->piece),
                                              snapshot->last_piece);
    }
}

static void on_piece_written(uv_work_t *work, int status);

static void save_next_piece(struct snapshot *snapshot) {
    snapshot->piece.size = 0;
    snapshot->last_piece = !control_walk_all(snapshot->control, &snapshot->walk, &snapshot->piece);
    uv_queue_work(snapshot->loop, &snapshot->work, write_piece, on_piece_written);
}

static void start_saving(uv_timer_t *timer) {
    struct snapshot *snapshot = timer->data;
    snapshot->unsaved = false;
    snapshot->saving = true;
    snapshot->started_at = uv_now(snapshot->loop);
    snapshot->walk = (struct control_walk){0};
    save_next_piece(snapshot);
}

static void on_closed(uv_handle_t *timer) {
    struct snapshot *snapshot = timer->data;
    store_done *done = snapshot->closed;
    void *context = snapshot->closed_context;
    if (snapshot->lock >= 0) {
        close(snapshot->lock);
    }
    free(snapshot->folder);
    buffer_free(&snapshot->path);
    buffer_free(&snapshot->lock_path);
    buffer_free(&snapshot->warning);
    buffer_free(&snapshot->piece);
    free(snapshot);
    if (done) {
        done(context, NULL);
    }
}

static void advance(struct snapshot *snapshot) {
    if (snapshot->saving) {
        return;
    }
    if (snapshot->closing && snapshot->unsaved) {
        start_saving(&snapshot->timer);
    } else if (snapshot->closing) {
        uv_close((uv_handle_t *)&snapshot->timer, on_closed);
    } else if (snapshot->unsaved && !uv_is_active((uv_handle_t *)&snapshot->timer)) {
        uv_timer_start(&snapshot->timer, start_saving, snapshot->pause_ms, 0);
    }
}

static void on_piece_written(uv_work_t *work, int status) {
    (void)status;
    struct snapshot *snapshot = work->data;
    if (!snapshot->error && !snapshot->last_piece) {
        save_next_piece(snapshot);
        return;
    }
    snapshot->saving = false;
    buffer_free(&snapshot->piece);
    if (snapshot->error) {
        warn(snapshot, "write", cause_of(snapshot->error));
        snapshot->unsaved = !snapshot->closing;
        snapshot->pause_ms = RETRY_MS;
    } else {
        uint64_t took_ms = uv_now(snapshot->loop) - snapshot->started_at;
        snapshot->warning.size = 0;
        snapshot->pause_ms = PAUSE_MIN_MS + PAUSE_PER_SAVE_TIME * took_ms;
    }
    advance(snapshot);
}

static void on_change(void *context, const struct change *change) {
    struct snapshot *snapshot = context;
    if (change->kind != CHANGE_RESET && change->kind != CHANGE_WAKE &&
        !snapshot->leaves_file_alone) {
        snapshot->unsaved = true;
        advance(snapshot);
    }
}

/* A directory that cannot be written is reported only once there is something to keep. */
static void load(struct snapshot *snapshot, int64_t now) {
    if (take_lock(snapshot) == EWOULDBLOCK) {
        warn(snapshot, "write", cause_of(EWOULDBLOCK));
        snapshot->leaves_file_alone = true;
    }
    struct buffer contents = {0};
    int error = file_read(snapshot->file.path, SIZE_MAX / 2, &contents);
    const char *fault = NULL;
    if (!error) {
        fault = snapshot_file_load(buffer_slice(&contents), snapshot->control, now);
    } else if (error != ENOENT && error != ENOTDIR) {
        fault = strerror(error);
    }
    if (fault) {
        warn(snapshot, "read", fault);
        snapshot->leaves_file_alone = true;
    }
    buffer_free(&contents);
}

struct snapshot *snapshot_open(uv_loop_t *loop, const char *data_dir, struct control *control,
                               struct clock clock, struct logger *logger) {
    struct snapshot *snapshot = must_alloc(sizeof *snapshot);
    *snapshot = (struct snapshot){.loop = loop,
                                  .control = control,
                                  .logger = logger,
                                  .folder = must_copy(slice_of(data_dir)),
                                  .lock = -1,
                                  .pause_ms = PAUSE_MIN_MS,
                                  .work.data = snapshot};
    buffer_printf(&snapshot->path, "%s/state.bin", data_dir);
    buffer_printf(&snapshot->lock_path, "%s/state.lock", data_dir);
    buffer_text(&snapshot->lock_path);
    snapshot->file.path = buffer_text(&snapshot->path);
    uv_timer_init(loop, &snapshot->timer);
    snapshot->timer.data = snapshot;
    load(snapshot, clock_now(clock));
    control_listen(control, on_change, snapshot);
    return snapshot;
}

const char *snapshot_warning(const struct snapshot *snapshot) {
    return snapshot->warning.size > 0 ? snapshot->warning.data : NULL;
}

void snapshot_close(struct snapshot *snapshot, store_done *done, void *context) {
    control_unlisten(snapshot->control, on_change, snapshot);
    uv_timer_stop(&snapshot->timer);
    snapshot->closing = true;
    snapshot->closed = done;
    snapshot->closed_context = context;
    advance(snapshot);
}

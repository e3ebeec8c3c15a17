#include "engine/measure/memory_gauge.h"

#include "base/alloc.h"
#include "base/file.h"

#include <math.h>
#include <stdlib.h>

enum { READ_EVERY_MS = 1000, KERNEL_FILE_MAX = 64 * 1024 };

struct cgroup_layout {
    const char *marker; /* what stands before the path in /proc/self/cgroup */
    const char *mount;
    const char *limit_file;
    const char *use_file;
    const char *cache_label;
};

static const struct cgroup_layout layouts[] = {
    {"0::", "/sys/fs/cgroup", "/memory.max", "/memory.current", "inactive_file "},
    {":memory:", "/sys/fs/cgroup/memory", "/memory.limit_in_bytes", "/memory.usage_in_bytes",
     "total_inactive_file "},
};

static bool read_text(struct slice folder, const char *name, struct buffer *text) {
    struct buffer path = {0};
    buffer_add(&path, folder);
    buffer_add(&path, slice_of(name));
    bool is_read = file_read(buffer_text(&path), KERNEL_FILE_MAX, text) == 0;
    buffer_free(&path);
    return is_read;
}

/* The number after a label; 0 if there is none, as for a limit of "max". */
static double read_number(struct slice folder, const char *name, const char *label) {
    struct buffer text = {0};
    const char *found = read_text(folder, name, &text) ? strstr(buffer_text(&text), label) : NULL;
    double number = found ? strtod(found + strlen(label), NULL) : 0;
    buffer_free(&text);
    return number;
}

/* A limit may be on any ancestor: a pod's, or a systemd slice's. */
static double fullest_cgroup(const char *root, const struct cgroup_layout *layout,
                             const char *membership) {
    const char *path = strstr(membership, layout->marker);
    if (!path) {
        return -1;
    }
    path += strlen(layout->marker);
    struct buffer folder = {0};
    buffer_printf(&folder, "%s%s", root, layout->mount);
    size_t mount_size = folder.size;
    buffer_add(&folder, (struct slice){path, strcspn(path, "\n")});
    double fullest = -1;
    for (size_t size = folder.size; size >= mount_size; size--) {
        if (size < folder.size && folder.data[size] != '/') {
            continue;
        }
        struct slice ancestor = {folder.data, size};
        double limit = read_number(ancestor, layout->limit_file, "");
        if (limit > 0) {
            double used = read_number(ancestor, layout->use_file, "") -
                          read_number(ancestor, "/memory.stat", layout->cache_label);
            fullest = fmax(fullest, 100 * used / limit);
        }
    }
    buffer_free(&folder);
    return fullest;
}

double memory_percent_under(const char *root) {
    double total = read_number(slice_of(root), "/proc/meminfo", "MemTotal:");
    double available = read_number(slice_of(root), "/proc/meminfo", "MemAvailable:");
    double percent = total > 0 ? 100 * (total - available) / total : -1;
    struct buffer membership = {0};
    if (read_text(slice_of(root), "/proc/self/cgroup", &membership)) {
        for (size_t i = 0; i < COUNT_OF(layouts); i++) {
            percent = fmax(percent, fullest_cgroup(root, &layouts[i], buffer_text(&membership)));
        }
    }
    buffer_free(&membership);
    return percent;
}

struct memory_gauge {
    uv_loop_t *loop;
    uv_work_t work;
    enum { GAUGE_IDLE, GAUGE_READING, GAUGE_READ } state;
    uint64_t due_at;
    double percent;
};

struct memory_gauge *memory_gauge_new(uv_loop_t *loop) {
    struct memory_gauge *gauge = must_alloc(sizeof *gauge);
    gauge->loop = loop;
    gauge->work.data = gauge;
    return gauge;
}

void memory_gauge_free(struct memory_gauge *gauge) {
    free(gauge);
}

static void measure(uv_work_t *work) {
    ((struct memory_gauge *)work->data)->percent = memory_percent_under("");
}

static void on_measured(uv_work_t *work, int status) {
    ((struct memory_gauge *)work->data)->state = status == 0 ? GAUGE_READ : GAUGE_IDLE;
}

bool memory_gauge_poll(struct memory_gauge *gauge, double *percent) {
    if (gauge->state == GAUGE_READ) {
        gauge->state = GAUGE_IDLE;
        *percent = gauge->percent;
        return gauge->percent >= 0;
    }
    if (gauge->state == GAUGE_IDLE && uv_now(gauge->loop) >= gauge->due_at) {
        gauge->state = GAUGE_READING;
        gauge->due_at = uv_now(gauge->loop) + READ_EVERY_MS;
        uv_queue_work(gauge->loop, &gauge->work, measure, on_measured);
    }
    return false;
}

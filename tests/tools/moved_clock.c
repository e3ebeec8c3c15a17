/* Runs the engine on a config file and the memory store, at times that the input gives:
 *
 *     in      1500 ip 203.0.113.9 path /login       milliseconds, and a request
 *     out     429 58500 login                       status, wait and rule ('-' if none)
 */
#include "engine/engine.h"
#include "policy/config.h"
#include "store/memory/memory_store.h"

#include <inttypes.h>
#include <stdio.h>

enum { VALUES_MAX = 16, LINE_SIZE = 1024 };
#define START_MS (20000 * DAY_MS)

static void print_decision(void *context, const struct decision *decision) {
    (void)context;
    struct slice rule = decision->rule.size > 0 ? decision->rule : SLICE("-");
    printf("%d %" PRId64 " %.*s\n", decision->status, decision->wait_ms, SLICE_ARGS(rule));
}

static const char *ask(struct caller *caller, struct slice line, int64_t *now) {
    struct slice word;
    int64_t elapsed;
    slice_cut(&line, ' ', &word);
    if (!slice_to_count(word, DURATION_MAX_MS, &elapsed)) {
        return "a line starts with a time";
    }
    *now = START_MS + elapsed;
    struct attribute values[VALUES_MAX];
    size_t count = 0;
    for (; line.size > 0 && count < VALUES_MAX; count++) {
        slice_cut(&line, ' ', &values[count].name);
        slice_cut(&line, ' ', &values[count].value);
    }
    return engine_ask(caller, ASK_CHECK, values, count, print_decision, NULL);
}

static const char *run(const struct config *config) {
    int64_t now = START_MS;
    struct settings settings = config->settings;
    settings.data_dir = NULL;
    struct store *store = memory_store_open(NULL, &settings, clock_of_variable(&now), NULL);
    struct engine *engine =
        engine_open(&(struct engine_options){.store = store,
                                             .policy = config->policy,
                                             .data_dir = config->settings.data_dir,
                                             .max_slots = settings.max_slots});
    struct caller *caller = caller_open(engine, "test", true);
    char line[LINE_SIZE];
    const char *wrong = NULL;
    while (!wrong && fgets(line, sizeof line, stdin)) {
        wrong = ask(caller, slice_trim(slice_of(line)), &now);
    }
    if (wrong) {
        fprintf(stderr, "%s: %s", wrong, line);
    }
    caller_close(caller);
    engine_stop(engine);
    store->methods->close(store, NULL, NULL);
    engine_free(engine);
    return wrong;
}

int main(int argc, char **argv) {
    if (argc != 3) {
        fputs("Usage: moved_clock CONFIG DATA_DIR < REQUESTS\n", stderr);
        return 2;
    }
    struct buffer faults = {0};
    struct config *config =
        config_load(&(struct config_flags){.path = argv[1], .data_dir = argv[2]}, &faults);
    fputs(buffer_text(&faults), stderr);
    bool failed = !config || run(config);
    config_free(config);
    buffer_free(&faults);
    return failed;
}

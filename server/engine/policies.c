#include "engine/policies.h"

#include <stdlib.h>

enum { CANDIDATES = 3, RETIRE_EVERY_MS = 100, PUSH_ERROR_MAX = 400 };

static const char stopping[] = "the node is stopping";

struct waiter {
    store_done *done;
    void *context;
    bool reloads;
    struct waiter *next;
};

struct candidate {
    bool present;
    bool running; /* so it is valid, and need not be read again */
    int64_t at;
    struct buffer text;
};

/* One pass of reading, on the thread pool. Passes run one at a time, so they end in order. */
struct pass {
    uv_work_t work;
    struct policies *policies;
    struct waiter *waiters;

    bool reloads;
    const struct policy *file; /* NULL if it has faults */
    struct log_settings log;
    struct buffer file_faults;
    struct buffer restart_keys;

    struct candidate candidates[CANDIDATES];
    struct candidate *chosen; /* NULL: the file */
    const struct policy *pushed;
    struct buffer push_faults;
};

/* Kept until nobody else holds it, so that the slow last drop is made on the thread pool. */
struct retired {
    uv_work_t work;
    const struct policy *policy;
    struct retired *next;
};

struct policies {
    uv_loop_t *loop;
    struct engine *engine;
    struct logger *logger;
    const struct config_flags *flags;
    const struct config *running;

    const struct policy *file;
    struct buffer restart_keys;
    const struct policy *pushed;
    struct buffer pushed_text;
    struct buffer push_error;

    struct pass *pass;
    bool reload_due; /* these three are for the next pass */
    bool pass_due;
    struct waiter *waiters;

    struct retired *retired;
    uv_timer_t timer;
    bool closing;
    bool timer_closed;
};

static void on_timer(uv_timer_t *timer);

static void arm_timer(struct policies *policies) {
    if (policies->pass_due && !policies->pass) {
        uv_timer_start(&policies->timer, on_timer, 0, 0);
    } else if (policies->retired) {
        uv_timer_start(&policies->timer, on_timer, RETIRE_EVERY_MS, 0);
    }
}

static void retire(struct policies *policies, const struct policy *policy) {
    if (!policy || policy == policies->running->policy) {
        policy_drop(policy);
        return;
    }
    struct retired *retired = must_alloc(sizeof *retired);
    *retired = (struct retired){.policy = policy, .next = policies->retired};
    retired->work.data = retired;
    policies->retired = retired;
}

static void drop_retired(uv_work_t *work) {
    policy_drop(((struct retired *)work->data)->policy);
}

static void free_retired(uv_work_t *work, int status) {
    (void)status;
    free(work->data);
}

static void sweep_retired(struct policies *policies) {
    for (struct retired **link = &policies->retired; *link;) {
        struct retired *retired = *link;
        if (policy_has_one_holder(retired->policy)) {
            *link = retired->next;
            uv_queue_work(policies->loop, &retired->work, drop_retired, free_retired);
        } else {
            link = &retired->next;
        }
    }
}

static void answer_waiters(struct waiter **waiters, const char *reload_error, const char *error) {
    while (*waiters) {
        struct waiter waiter = **waiters;
        free(*waiters);
        *waiters = waiter.next;
        waiter.done(waiter.context, waiter.reloads ? reload_error : error);
    }
}

static struct pass *pass_new(struct policies *policies) {
    struct pass *pass = must_alloc(sizeof *pass);
    pass->work.data = pass;
    pass->policies = policies;
    pass->waiters = policies->waiters;
    pass->reloads = policies->reload_due;
    policies->waiters = NULL;
    policies->reload_due = policies->pass_due = false;

    const struct slice notes[CANDIDATES] = {NOTE_PUSHED, NOTE_PREVIOUS, NOTE_GOOD};
    const struct control *control = engine_store(policies->engine)->control;
    for (size_t i = 0; i < CANDIDATES; i++) {
        struct candidate *candidate = &pass->candidates[i];
        struct slice text = control_note(control, notes[i], &candidate->at);
        if (!text.data) {
            continue;
        }
        candidate->present = true;
        candidate->running =
            policies->pushed && slice_equal(text, buffer_slice(&policies->pushed_text));
        buffer_add(&candidate->text, text);
    }
    return pass;
}

static void pass_free(struct pass *pass) {
    policy_drop(pass->file);
    policy_drop(pass->pushed);
    buffer_free(&pass->file_faults);
    buffer_free(&pass->restart_keys);
    buffer_free(&pass->push_faults);
    for (size_t i = 0; i < CANDIDATES; i++) {
        buffer_free(&pass->candidates[i].text);
    }
    free(pass);
}

static void read_file(struct pass *pass) {
    struct config *config = config_load(pass->policies->flags, &pass->file_faults);
    if (config) {
        pass->file = policy_hold(config->policy);
        pass->log = config->settings.log;
        config_restart_keys(&pass->policies->running->settings, &config->settings,
                            &pass->restart_keys);
        config_free(config);
    }
}

static void read_candidates(struct pass *pass) {
    struct buffer older_faults = {0};
    for (size_t i = 0; i < CANDIDATES && !pass->chosen; i++) {
        struct candidate *candidate = &pass->candidates[i];
        if (candidate->present && !candidate->running) {
            pass->pushed = config_read_pushed(buffer_slice(&candidate->text),
                                              i == 0 ? &pass->push_faults : &older_faults);
        }
        if (candidate->running || pass->pushed) {
            pass->chosen = candidate;
        }
    }
    buffer_free(&older_faults);
}

static void pass_read(uv_work_t *work) {
    struct pass *pass = work->data;
    if (pass->reloads) {
        read_file(pass);
    }
    if (pass->candidates[0].present) {
        read_candidates(pass);
    }
}

static void take_file(struct policies *policies, struct pass *pass) {
    if (!pass->file) {
        LOG(policies->logger, NODE, ERROR, "reload_failed",
            LOG_SLICE("error", slice_trim(buffer_slice(&pass->file_faults))));
        return;
    }
    retire(policies, policies->file);
    policies->file = pass->file;
    pass->file = NULL;
    policies->restart_keys.size = 0;
    buffer_add(&policies->restart_keys, buffer_slice(&pass->restart_keys));
    log_configure(policies->logger, &pass->log);
    LOG(policies->logger, NODE, INFO, "reloaded", LOG_TEXT("policy", policies->file->version));
    if (policies->restart_keys.size > 0) {
        LOG(policies->logger, NODE, WARN, "restart_needed",
            LOG_SLICE("settings", buffer_slice(&policies->restart_keys)));
    }
}

/* Returns whether the error differs from the one last reported. */
static bool take_push_error(struct policies *policies, const struct pass *pass) {
    struct slice faults = buffer_slice(&pass->push_faults);
    struct slice first = {0};
    slice_cut(&faults, '\n', &first);
    first.size = first.size < PUSH_ERROR_MAX ? first.size : PUSH_ERROR_MAX;
    if (slice_equal(first, buffer_slice(&policies->push_error))) {
        return false;
    }
    policies->push_error.size = 0;
    buffer_add(&policies->push_error, first);
    if (first.size > 0) {
        LOG(policies->logger, NODE, ERROR, "pushed_policy_refused", LOG_SLICE("error", first));
    }
    return true;
}

static void take_pushed(struct policies *policies, struct pass *pass) {
    if (pass->chosen && pass->chosen->running) {
        return;
    }
    retire(policies, policies->pushed);
    policies->pushed = pass->pushed;
    pass->pushed = NULL;
    policies->pushed_text.size = 0;
    if (pass->chosen) {
        buffer_add(&policies->pushed_text, buffer_slice(&pass->chosen->text));
    }
}

/* Dated as the push that it vouches for, so that it loses to a later push or drop. */
static void vouch_for(struct policies *policies, const struct candidate *candidate) {
    struct store *store = engine_store(policies->engine);
    struct change change = {.kind = CHANGE_NOTE_SET,
                            .at = candidate->at,
                            .name = NOTE_GOOD,
                            .text = buffer_slice(&candidate->text),
                            .until = FOREVER};
    if (!slice_equal(change.text, control_note(store->control, NOTE_GOOD, NULL))) {
        store->methods->commit(store, &change, 1, NULL, NULL);
    }
}

static void pass_apply(struct policies *policies, struct pass *pass) {
    if (pass->reloads) {
        take_file(policies, pass);
    }
    bool error_changed = take_push_error(policies, pass);
    take_pushed(policies, pass);

    struct node_report report = {.policy = policies->pushed ? policies->pushed : policies->file,
                                 .pushed = policies->pushed != NULL,
                                 .policy_error = buffer_slice(&policies->push_error)};
    bool switches = report.policy != engine_policy(policies->engine);
    if (switches || error_changed) {
        engine_set_policy(policies->engine, &report);
    }
    if (switches) {
        LOG(policies->logger, NODE, INFO, "policy_adopted",
            LOG_TEXT("policy", report.policy->version),
            LOG_TEXT("source", report.pushed ? "pushed" : "file"));
    }
    if (pass->chosen && !pass->chosen->running) {
        vouch_for(policies, pass->chosen);
    }
}

static void free_if_ended(struct policies *policies) {
    if (policies->timer_closed && !policies->pass) {
        free(policies);
    }
}

static void pass_ended(uv_work_t *work, int status) {
    (void)status;
    struct pass *pass = work->data;
    struct policies *policies = pass->policies;
    if (!policies->closing) {
        bool failed = pass->reloads && !pass->file;
        pass_apply(policies, pass);
        answer_waiters(&pass->waiters, failed ? buffer_text(&pass->file_faults) : NULL, NULL);
    }
    pass_free(pass);
    policies->pass = NULL;
    if (policies->closing) {
        free_if_ended(policies);
    } else {
        arm_timer(policies);
    }
}

/* A pass starts from the timer, so that it sees all the notes of one commit together. */
static void on_timer(uv_timer_t *timer) {
    struct policies *policies = timer->data;
    sweep_retired(policies);
    if (policies->pass_due && !policies->pass) {
        policies->pass = pass_new(policies);
        uv_queue_work(policies->loop, &policies->pass->work, pass_read, pass_ended);
    }
    arm_timer(policies);
}

static void ask_for_pass(struct policies *policies, struct waiter waiter) {
    if (policies->closing) {
        if (waiter.done) {
            waiter.done(waiter.context, stopping);
        }
        return;
    }
    if (waiter.done) {
        struct waiter **last = &policies->waiters;
        while (*last) {
            last = &(*last)->next;
        }
        *last = must_alloc(sizeof waiter);
        **last = waiter;
    }
    policies->reload_due |= waiter.reloads;
    policies->pass_due = true;
    arm_timer(policies);
}

static void on_change(void *context, const struct change *change) {
    bool is_note = change->kind == CHANGE_NOTE_SET || change->kind == CHANGE_NOTE_DEL;
    if (is_note && slice_starts_with(change->name, SLICE("policy."))) {
        ask_for_pass(context, (struct waiter){0});
    }
}

struct policies *policies_open(uv_loop_t *loop, struct engine *engine, struct logger *logger,
                               const struct config_flags *flags, const struct config *running) {
    struct policies *policies = must_alloc(sizeof *policies);
    *policies = (struct policies){.loop = loop,
                                  .engine = engine,
                                  .logger = logger,
                                  .flags = flags,
                                  .running = running,
                                  .file = policy_hold(running->policy)};
    uv_timer_init(loop, &policies->timer);
    policies->timer.data = policies;
    control_listen(engine_store(engine)->control, on_change, policies);

    struct pass *pass = pass_new(policies);
    pass_read(&pass->work);
    pass_apply(policies, pass);
    pass_free(pass);
    return policies;
}

static void on_timer_closed(uv_handle_t *handle) {
    struct policies *policies = handle->data;
    policies->timer_closed = true;
    free_if_ended(policies);
}

void policies_close(struct policies *policies) {
    policies->closing = true;
    control_unlisten(engine_store(policies->engine)->control, on_change, policies);
    if (policies->pass) {
        answer_waiters(&policies->pass->waiters, stopping, stopping);
    }
    answer_waiters(&policies->waiters, stopping, stopping);
    while (policies->retired) {
        struct retired *retired = policies->retired;
        policies->retired = retired->next;
        policy_drop(retired->policy);
        free(retired);
    }
    policy_drop(policies->file);
    policy_drop(policies->pushed);
    buffer_free(&policies->restart_keys);
    buffer_free(&policies->pushed_text);
    buffer_free(&policies->push_error);
    uv_close((uv_handle_t *)&policies->timer, on_timer_closed);
}

void policies_reload(struct policies *policies, store_done *done, void *context) {
    ask_for_pass(policies, (struct waiter){.done = done, .context = context, .reloads = true});
}

void policies_settle(struct policies *policies, store_done *done, void *context) {
    ask_for_pass(policies, (struct waiter){.done = done, .context = context});
}

struct slice policies_restart_keys(const struct policies *policies) {
    return buffer_slice(&policies->restart_keys);
}

bool policies_runs_pushed(const struct policies *policies) {
    return policies->pushed != NULL;
}

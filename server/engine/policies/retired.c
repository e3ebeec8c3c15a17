#include "engine/policies/retired.h"

#include "base/alloc.h"

#include <stdlib.h>

struct retired {
    uv_work_t work;
    const struct policy *policy;
    struct retired *next;
};

void retired_add(struct retired **list, const struct policy *policy) {
    struct retired *retired = must_alloc(sizeof *retired);
    *retired = (struct retired){.work.data = retired, .policy = policy, .next = *list};
    *list = retired;
}

static void drop_policy(uv_work_t *work) {
    policy_drop(((struct retired *)work->data)->policy);
}

static void free_retired(uv_work_t *work, int status) {
    (void)status;
    free(work->data);
}

void retired_sweep(struct retired **list, uv_loop_t *loop) {
    while (*list) {
        struct retired *retired = *list;
        if (policy_has_one_holder(retired->policy)) {
            *list = retired->next;
            uv_queue_work(loop, &retired->work, drop_policy, free_retired);
        } else {
            list = &retired->next;
        }
    }
}

void retired_free(struct retired **list) {
    while (*list) {
        struct retired *retired = *list;
        *list = retired->next;
        policy_drop(retired->policy);
        free(retired);
    }
}

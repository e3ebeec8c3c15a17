/* Carries whole lines to a descriptor on a thread of its own. */
#pragma once

#include "base/slice.h"

struct log_queue;

struct log_queue *log_queue_open(int descriptor);
/* Never waits for the reader. Returns false, having taken nothing, when the queue is full. */
bool log_queue_add(struct log_queue *queue, struct slice line);
/* Gives the queue a moment to drain, and no more. */
void log_queue_close(struct log_queue *queue);

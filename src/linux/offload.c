/*
 * offload.c: threads for blocking work, and the mailbox through which any thread reaches the loop.
 *
 * A thread is added whenever a job would otherwise wait, so a call that hangs holds up no other.
 * Starting a thread allocates, so a separate thread does that. A job goes to the first free thread.
 */
#include <pthread.h>
#include <semaphore.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/log.h"
#include "linux/driver.h"
#include "runtime/activity.h"

enum {
    FIRST_THREADS = 2,
    MOST_THREADS = 256,
};

#define RESIDENT_STACK_BYTES (16 * KIB)

struct job {
    struct message message; /* first in the job queue, then in the mailbox */
    void (*work)(void *context);
    void *context;
    struct fiber *fiber;
    struct activity activity;
    bool is_done;
};

static struct {
    pthread_mutex_t mutex;
    struct list messages;
    int doorbell;
} mailbox = {.mutex = PTHREAD_MUTEX_INITIALIZER};

static struct {
    pthread_mutex_t mutex;
    pthread_cond_t filled;
    struct list jobs;
} queue = {.mutex = PTHREAD_MUTEX_INITIALIZER, .filled = PTHREAD_COND_INITIALIZER};

static sem_t threads_wanted;

/* Only the I/O thread touches these. */
static unsigned thread_count, unfinished_jobs;

void message_post(struct message *message)
{
    pthread_mutex_lock(&mailbox.mutex);
    bool is_first = list_is_empty(&mailbox.messages);
    list_append(&mailbox.messages, &message->link);
    pthread_mutex_unlock(&mailbox.mutex);
    if (is_first)
        eventfd_write(mailbox.doorbell, 1);
}

static void deliver_messages(void *unused)
{
    for (;;) {
        eventfd_t rings;

        fd_wait(mailbox.doorbell, POLLIN, FOREVER);
        eventfd_read(mailbox.doorbell, &rings);
        pthread_mutex_lock(&mailbox.mutex);
        struct list messages = mailbox.messages;
        mailbox.messages = (struct list){0};
        pthread_mutex_unlock(&mailbox.mutex);
        list_for_each (struct message, message, &messages)
            message->deliver(message);
    }
}

static void *run_jobs(void *unused)
{
    char *stack = __builtin_frame_address(0);

    stack -= (uintptr_t)stack % PAGE_BYTES + RESIDENT_STACK_BYTES;
    madvise(stack, RESIDENT_STACK_BYTES, MADV_POPULATE_WRITE);
    for (;;) {
        pthread_mutex_lock(&queue.mutex);
        while (list_is_empty(&queue.jobs))
            pthread_cond_wait(&queue.filled, &queue.mutex);
        struct message *message = list_first(&queue.jobs, struct message);
        list_remove(&queue.jobs, &message->link);
        pthread_mutex_unlock(&queue.mutex);

        struct job *job = CONTAINER_OF(message, struct job, message);
        thread_activity = job->activity;
        job->work(job->context);
        thread_activity = (struct activity){0};
        message_post(message);
    }
    return unused;
}

static void *add_threads(void *unused)
{
    for (;;)
        if (sem_wait(&threads_wanted) == 0)
            while (!thread_start(run_jobs))
                sleep(1); /* out of memory or threads */
    return unused;
}

void offload_create(void)
{
    mailbox.doorbell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    sem_init(&threads_wanted, 0, 0);
    for (int i = 0; i < FIRST_THREADS; i++)
        thread_count += thread_start(run_jobs);
    if (mailbox.doorbell < 0 || !thread_count || !thread_start(add_threads))
        log_fatal("cannot start the offload threads");
    fiber_start(deliver_messages, NULL);
}

static void finish_job(struct message *message)
{
    struct job *job = CONTAINER_OF(message, struct job, message);

    unfinished_jobs--;
    job->is_done = true;
    fiber_wake(job->fiber);
}

void offload_run(void (*work)(void *context), void *context)
{
    struct job job = {.message.deliver = finish_job,
                      .work = work,
                      .context = context,
                      .fiber = fiber_self(),
                      .activity = thread_activity};

    if (++unfinished_jobs > thread_count && thread_count < MOST_THREADS) {
        thread_count++;
        sem_post(&threads_wanted);
    }
    pthread_mutex_lock(&queue.mutex);
    list_append(&queue.jobs, &job.message.link);
    pthread_mutex_unlock(&queue.mutex);
    pthread_cond_signal(&queue.filled);
    while (!job.is_done)
        fiber_park();
}

/* systemd.c: a notification blocks while systemd is busy, so each is sent from a thread. */
#include "daemon/daemon.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <systemd/sd-daemon.h>
#include <systemd/sd-journal.h>
#include <unistd.h>

#include "export/listener.h"

#define STORE_NAME "viola-handover"
#define FDS_PER_MESSAGE 200
#define BARRIER_MICROSECONDS 5000000

static int *activated;
static size_t activated_count;
static bool has_stored_fds;

struct notification {
    const char *text;
    const int *fds;
    size_t fd_count;
    bool waits; /* until systemd has acted on it */
};

bool systemd_is_present(void)
{
    return getenv("NOTIFY_SOCKET");
}

static void send_notification(void *context)
{
    const struct notification *notification = context;
    size_t sent = 0;

    do {
        size_t count = min_u64(notification->fd_count - sent, FDS_PER_MESSAGE);

        sd_pid_notify_with_fds(0, false, notification->text,
                               count ? notification->fds + sent : NULL, (unsigned)count);
        sent += count;
    } while (sent < notification->fd_count);
    if (notification->waits)
        sd_notify_barrier(false, BARRIER_MICROSECONDS);
}

static void notify(struct notification notification)
{
    if (systemd_is_present())
        viola_offload(send_notification, &notification);
}

void systemd_notify(const char *text)
{
    notify((struct notification){text});
}

void systemd_find_sockets(void)
{
    AUTO_FREE char **names = NULL;
    int count = sd_listen_fds_with_names(true, &names);

    for (int i = 0; i < count; i++) {
        int fd = SD_LISTEN_FDS_START + i;

        if (strcmp(names[i], STORE_NAME) == 0)
            has_stored_fds = true;
        else if (sd_is_socket(fd, AF_UNSPEC, SOCK_STREAM, true) > 0)
            *APPEND(activated, activated_count) = fd;
        else
            log_warning("the socket '%s' from systemd is no listening stream", names[i]);
        free(names[i]);
    }
}

void systemd_adopt_sockets(struct server *server)
{
    for (size_t i = 0; i < activated_count; i++) {
        fcntl(activated[i], F_SETFL, O_NONBLOCK);
        listener_add(server, activated[i], NULL, NULL);
    }
}

void systemd_release_store(void)
{
    if (has_stored_fds)
        notify((struct notification){"FDSTOREREMOVE=1\nFDNAME=" STORE_NAME, .waits = true});
}

/* This runs on a fiber, so that the watchdog fires when the I/O thread is stuck. */
static void feed_watchdog(void *unused)
{
    for (uint64_t microseconds; sd_watchdog_enabled(false, &microseconds) > 0;) {
        systemd_notify("WATCHDOG=1");
        viola_sleep(microseconds * 1000 / 4);
    }
}

void systemd_report_ready(void)
{
    systemd_notify("READY=1");
    fiber_start(feed_watchdog, NULL);
}

void systemd_store(const struct handover *handover)
{
    /* Polling would evict a client that has sent its last requests and hung up. */
    notify((struct notification){"FDSTORE=1\nFDPOLL=0\nFDNAME=" STORE_NAME, handover->fds,
                                 handover->fd_count, .waits = true});
}

static void send_to_journal(const struct log_line *line)
{
    char fields[5][sizeof(struct error) + 16];
    struct iovec parts[COUNT_OF(fields)];
    int count = 0;

    snprintf(fields[count++], sizeof(*fields), "MESSAGE=%s", line->text);
    snprintf(fields[count++], sizeof(*fields), "PRIORITY=%d", line->level);
    snprintf(fields[count++], sizeof(*fields), "SYSLOG_IDENTIFIER=violad");
    if (*line->node)
        snprintf(fields[count++], sizeof(*fields), "VIOLA_NODE=%s", line->node);
    if (*line->event)
        snprintf(fields[count++], sizeof(*fields), "VIOLA_EVENT=%s", line->event);
    for (int i = 0; i < count; i++)
        parts[i] = (struct iovec){fields[i], strlen(fields[i])};
    if ((sd_journal_sendv)(parts, count) < 0)
        dprintf(STDERR_FILENO, "<%d>%s\n", line->level, line->text);
}

void systemd_start_log(void)
{
    const char *stream = getenv("JOURNAL_STREAM");
    char own[48] = "";
    struct stat file;

    if (fstat(STDERR_FILENO, &file) == 0)
        snprintf(own, sizeof(own), "%ju:%ju", (uintmax_t)file.st_dev, (uintmax_t)file.st_ino);
    log_start_writer(stream && strcmp(stream, own) == 0 ? send_to_journal : NULL);
}

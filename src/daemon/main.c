/* main.c: violad's arguments, and what must be in place before the loop turns. */
#include <fcntl.h>
#include <getopt.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/fs.h"
#include "base/socket.h"
#include "daemon/daemon.h"

struct daemon self;

static const char usage[] = "usage: violad [-c FILE]\n"
                            "Serves the graph that FILE describes (default " DEFAULT_CONFIG_PATH
                            "),\nin the foreground. SIGTERM stops it.\n";

/* Returns an exit code, or -1 to go on. */
static int parse_arguments(int count, char **arguments)
{
    static const struct option options[] = {{"config", required_argument, NULL, 'c'},
                                            {"help", no_argument, NULL, 'h'},
                                            {"version", no_argument, NULL, 'V'},
                                            {0}};

    self.config_path = DEFAULT_CONFIG_PATH;
    for (int option; (option = getopt_long(count, arguments, "c:hV", options, NULL)) != -1;) {
        if (option == 'c') {
            self.config_path = optarg;
            continue;
        }
        fputs(option == 'V' ? "violad " VIOLA_VERSION "\n" : usage,
              option == '?' ? stderr : stdout);
        return option == '?' ? EXIT_USAGE : EXIT_OK;
    }
    if (optind == count)
        return -1;
    fputs(usage, stderr);
    return EXIT_USAGE;
}

/* A daemon that was just killed lets go in a moment. */
static int lock_run_dir(const char *run_dir, struct error *error)
{
    char *path = path_from(run_dir, "lock");
    int fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    int err = fd < 0 ? fail_errno(error, "cannot open %s", path) : 0;

    free(path);
    for (int waited_ms = 0; !err && flock(fd, LOCK_EX | LOCK_NB) < 0; waited_ms += 10) {
        if (waited_ms >= 2000)
            err = FAIL(error, EBUSY, "another violad is running in %s", run_dir);
        usleep(10000);
    }
    return err ? err : fd;
}

static int claim_folders(const struct settings *settings, struct error *error)
{
    int err = make_directories(settings->run_dir, 0755, error);

    if (!err)
        err = make_directories(settings->state_dir, 0755, error);
    if (err)
        return err;
    self.lock_fd = lock_run_dir(settings->run_dir, error);
    if (self.lock_fd < 0)
        return self.lock_fd;

    const char *path = control_socket_path(settings->run_dir);
    self.control_fd = listen_on_path(path, error);
    if (self.control_fd < 0)
        error_prefix(error, "cannot listen on %s", path);
    return self.control_fd < 0 ? self.control_fd : 0;
}

static void prepare_process(void)
{
    struct rlimit files;

    if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
        files.rlim_cur = files.rlim_max;
        setrlimit(RLIMIT_NOFILE, &files);
    }
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    control_block_signals();
}

int main(int count, char **arguments)
{
    static const struct control_handlers handlers = {daemon_handle_request, daemon_handle_signal};
    struct error error;
    int code = parse_arguments(count, arguments);

    if (code >= 0)
        return code;
    prepare_process();
    if (blueprint_load(self.config_path, &self.first_blueprint, &error) < 0) {
        log_info("%s", error.text);
        return EXIT_USAGE;
    }

    const struct settings *settings = &self.first_blueprint->config.settings;
    if (claim_folders(settings, &error) < 0) {
        log_error("%s", error.text);
        return EXIT_FAILED;
    }
    log_start_writer();
    linux_runtime_create(settings->memory);
    control_start(self.control_fd, &handlers);
    runtime_run(daemon_run, NULL);
    log_drain();
    return (int)self.exit_code;
}

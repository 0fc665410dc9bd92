/* main.c: violad's arguments, and what must be in place before the loop turns. */
#include <fcntl.h>
#include <getopt.h>
#include <openssl/crypto.h>
#include <signal.h>
#include <sys/file.h>
#include <sys/prctl.h>
#include <sys/resource.h>

#include "base/command.h"
#include "base/fs.h"
#include "base/locked_memory.h"
#include "daemon/daemon.h"
#include "export/credentials.h"
#include "graph/check/checked_config.h"

struct daemon self;

static const char usage[] =
    "usage: violad [-c FILE]\n"
    "Serves the graph that FILE describes (default " DEFAULT_CONFIG_PATH
    "),\nin the foreground. SIGHUP applies the file again, and SIGTERM stops it.\n";

/* Returns an exit code, or -1 to go on. */
static int parse_arguments(int count, char **arguments, bool *is_trial)
{
    static const struct option options[] = {{"config", required_argument, NULL, 'c'},
                                            {"trial", no_argument, NULL, 't'},
                                            {"help", no_argument, NULL, 'h'},
                                            {"version", no_argument, NULL, 'V'},
                                            {0}};

    self.config_path = default_config_path();
    for (int option; (option = getopt_long(count, arguments, "c:hV", options, NULL)) != -1;) {
        *is_trial |= option == 't';
        if (option == 'c')
            self.config_path = optarg;
        if (option == 'c' || option == 't')
            continue;
        fputs(option == 'V' ? "violad " VIOLA_VERSION "\n" : usage,
              option == '?' ? stderr : stdout);
        return option == '?' ? EXIT_USAGE : EXIT_OK;
    }
    if (optind == count)
        return -1;
    fputs(usage, stderr);
    return EXIT_USAGE;
}

/* This retries, because a daemon that was just killed holds the lock for a moment longer. */
static int lock_run_dir(const char *run_dir, struct error *error)
{
    AUTO_FREE char *path = path_from(run_dir, "lock");
    int fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    int err = fd < 0 ? fail_errno(error, "cannot open %s", path) : 0;

    for (int waited_ms = 0; !err && flock(fd, LOCK_EX | LOCK_NB) < 0; waited_ms += 10) {
        if (waited_ms >= 2000)
            err = FAIL(error, EBUSY, "another violad is running in %s", run_dir);
        usleep(10000);
    }
    return err ? err : fd;
}

static int claim_run_dir(const char *run_dir, struct error *error)
{
    const char *path = control_socket_path(run_dir);
    int err = make_directories(run_dir, 0755, error);

    if (err)
        return err;
    self.run_dir = run_dir;
    self.lock_fd = handover_take_fd(&self.inheritance, self.inheritance.manifest, "lock");
    if (self.lock_fd < 0)
        self.lock_fd = lock_run_dir(run_dir, error);
    if (self.lock_fd < 0)
        return self.lock_fd;
    self.control_fd = handover_take_fd(&self.inheritance, self.inheritance.manifest, "control");
    if (self.control_fd < 0)
        self.control_fd = listen_on_path(path, error);
    if (self.control_fd < 0)
        error_prefix(error, "cannot listen on %s", path);
    return self.control_fd < 0 ? self.control_fd : 0;
}

/* After a crash, clients come back to the graph that they left, whatever the file says by now. */
static void prefer_last_applied(struct checked_config *last, const struct error *file_error)
{
    struct checked_config *file = self.first_config;
    bool follows_crash = !self.inheritance.manifest;

    if (!last || (file && !follows_crash)) {
        checked_config_free(last);
        return;
    }
    if (!file)
        log_warning("%s", file_error->text);
    if (!file || !documents_are_equal(&file->config.document, &last->config.document))
        log_warning("resuming the config that was last applied; %s differs from it, and "
                    "'violactl apply' moves to that",
                    self.config_path);
    checked_config_free(file);
    self.first_config = last;
}

/* Devices and clients that wait for this start must not wait for a person to renew a file. */
static int load_credentials(bool is_awaited, struct error *error)
{
    const struct config *config = &self.first_config->config;
    int err = credentials_load(config, &self.first_credentials, error);

    if (err && is_awaited)
        log_error("%s; TLS clients are refused until 'violactl apply'", error->text);
    if (!err && credentials_check_dates(self.first_credentials, config, error) < 0)
        log_warning("%s", error->text);
    return is_awaited ? 0 : err;
}

/* Returns an exit code. */
static int choose_config(struct error *error)
{
    struct error file_error;
    bool is_valid = checked_config_load(self.config_path, &self.first_config, &file_error) == 0;
    const char *run_dir = is_valid ? self.first_config->config.settings.run_dir
                                   : settings_find_run_dir(self.config_path);
    bool is_awaited = self.inheritance.manifest || resume_is_pending(run_dir);

    if (is_valid && fallback_choose(&self.first_config, &file_error) < 0) {
        checked_config_free(self.first_config);
        self.first_config = NULL;
        is_valid = false;
    }
    if (is_valid && !is_awaited && load_credentials(false, error) < 0)
        return EXIT_USAGE;
    if (is_valid || resume_is_pending(run_dir)) {
        int err = claim_run_dir(run_dir, error);

        if (err && is_valid)
            return EXIT_FAILED;
        if (!err)
            prefer_last_applied(resume_load(run_dir), &file_error);
    }
    if (!self.first_config) {
        *error = file_error;
        return EXIT_USAGE;
    }
    if (is_awaited)
        load_credentials(true, error);
    return make_directories(self.first_config->config.settings.state_dir, 0755, error) < 0
               ? EXIT_FAILED
               : EXIT_OK;
}

static void *locked_realloc(void *old, size_t size, const char *file, int line)
{
    void *memory = realloc(old, size);

    memory_lock(memory, size);
    return memory;
}

static void *locked_malloc(size_t size, const char *file, int line)
{
    void *memory = calloc(1, size);

    memory_lock(memory, size);
    return memory;
}

/* OpenSSL holds the expanded cipher keys and the TLS keys. Its tables would use up a small limit,
 * which is better left to the keys themselves. */
static void lock_openssl_memory(void)
{
    struct rlimit limit;

    if (getrlimit(RLIMIT_MEMLOCK, &limit) == 0 && limit.rlim_cur >= 4 * MIB)
        CRYPTO_set_mem_functions(locked_malloc, locked_realloc, NULL);
}

static void prepare_process(void)
{
    struct rlimit files;

    if (!memory_lock_all())
        lock_openssl_memory();
    if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
        files.rlim_cur = files.rlim_max;
        setrlimit(RLIMIT_NOFILE, &files);
    }
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    control_block_signals();
    /* Our allocations must not start I/O that may wait for us. Threads inherit this. */
    prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0);
    program_path();
    json_wipe_when_freed();
    systemd_find_sockets();
    handover_receive(&self.inheritance);
}

int main(int count, char **arguments)
{
    static const struct control_handlers handlers = {daemon_handle_request, daemon_handle_signal};
    struct error error;
    bool is_trial = false;
    int code = parse_arguments(count, arguments, &is_trial);

    if (code >= 0)
        return code;
    self.arguments = arguments;
    prepare_process();
    if (is_trial)
        return trial_run();
    if (strcmp(self.config_path, DEFAULT_CONFIG_PATH) != 0)
        commands_name_config(self.config_path);
    code = choose_config(&error);
    if (code) {
        log_about(code == EXIT_USAGE ? LEVEL_INFO : LEVEL_ERROR, "", "%s", error.text);
        return code;
    }
    systemd_start_log();
    blame_start();
    const struct settings *settings = &self.first_config->config.settings;
    linux_use_keyring(settings->run_dir, true);
    linux_runtime_create(settings->memory, settings->run_dir, settings->state_dir);
    control_start(self.control_fd, &handlers);
    runtime_run(daemon_run, NULL);
    log_drain();
    return (int)self.exit_code;
}

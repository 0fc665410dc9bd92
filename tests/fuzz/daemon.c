/* daemon.c: violad without its main(), in a folder of its own. */
#include "daemon/daemon.h"

#include <signal.h>
#include <stdlib.h>

#include "base/fs.h"
#include "fuzz.h"
#include "graph/check/checked_config.h"
#include "runtime/runtime.h"

struct daemon self;

static const char config[] = "[daemon]\nrun-dir = run\nstate-dir = state\nmemory = 64M\n"
                             "[memory a]\nsize = 1M\n[fault f]\non = a\n[export f]\non = f\n"
                             "[disk d]\npath = d.img\nsize = 16M\n[pool p]\non = d\nvolume = v 1M\n"
                             "[export p]\non = p/*\n[null n]\nsize = 1T\n"
                             "[export e]\non = n\ndefault = yes\n";

struct call {
    void (*work)(const uint8_t *data, size_t size);
    const uint8_t *data;
    size_t size;
};

static void start(void)
{
    static char folder[] = "daemon-XXXXXX";
    struct error error = {"cannot make a folder"};
    char *root = mkdtemp(folder) ? path_from(NULL, folder) : NULL;

    self.config_path = root ? path_from(root, "viola.conf") : NULL;
    if (!root || replace_file(self.config_path, config, false, &error) < 0 ||
        checked_config_load(self.config_path, &self.first_config, &error) < 0)
        log_fatal("%s", error.text);
    free(root);

    const struct settings *settings = &self.first_config->config.settings;
    self.run_dir = settings->run_dir;
    make_directories(settings->run_dir, 0755, &error);
    make_directories(settings->state_dir, 0755, &error);
    resume_load(settings->run_dir);
    signal(SIGPIPE, SIG_IGN);
    linux_runtime_create(settings->memory, settings->run_dir, settings->state_dir);
    fiber_start(daemon_run, NULL);
}

static void run_call(void *argument)
{
    const struct call *call = argument;

    if (!self.has_started) {
        json_t *request = json_pack("{s:s}", "verb", "init"), *reply = json_object();

        daemon_handle_request(request, reply);
        json_decref(request);
        json_decref(reply);
    }
    call->work(call->data, call->size);
}

void fuzz_in_daemon(void (*work)(const uint8_t *data, size_t size), const uint8_t *data,
                    size_t size)
{
    if (!self.config_path)
        start();
    runtime_run(run_call, &(struct call){work, data, size});
}

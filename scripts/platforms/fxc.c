// Compiles HLSL with Microsoft's FXC, with the same shader profile and flags as wgpu uses.
//
// It reads one file name per line of standard input, and prints a line for each: the CPU seconds, a tab, and the
// compiler's errors if it failed.

#include <windows.h>

#include <d3dcompiler.h>
#include <stdio.h>

enum { MAX_SOURCE_BYTES = 1 << 22 };

static double cpu_seconds(void) {
    FILETIME unused, user;
    GetProcessTimes(GetCurrentProcess(), &unused, &unused, &unused, &user);
    return 1e-7 * (((ULONGLONG)user.dwHighDateTime << 32) | user.dwLowDateTime);
}

int main(void) {
    static char source[MAX_SOURCE_BYTES];
    char name[MAX_PATH];
    while (scanf("%259s", name) == 1) {
        FILE *file = fopen(name, "rb");
        if (!file) return 1;
        size_t length = fread(source, 1, sizeof source, file);
        fclose(file);

        ID3DBlob *code = NULL, *messages = NULL;
        double start = cpu_seconds();
        HRESULT status = D3DCompile(source, length, name, NULL, NULL, "main", "cs_5_1", D3DCOMPILE_ENABLE_STRICTNESS, 0,
                                    &code, &messages);
        printf("%.3f\t", cpu_seconds() - start);
        if (FAILED(status)) {
            printf("%#lx ", status);
            const char *text = messages ? messages->lpVtbl->GetBufferPointer(messages) : "";
            for (; *text; text++) putchar(*text == '\n' ? ' ' : *text);
        }
        putchar('\n');
        fflush(stdout);
        if (code) code->lpVtbl->Release(code);
        if (messages) messages->lpVtbl->Release(messages);
    }
    return 0;
}

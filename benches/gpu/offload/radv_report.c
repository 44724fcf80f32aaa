// Usage: radv_report SHADER.spv
//
// Builds a compute pipeline on the first Vulkan device, and prints what VK_KHR_pipeline_executable_properties reports
// about it: a line "name<TAB>value" per statistic, an empty line, then the assembly. Nothing is freed before exit.

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <vulkan/vulkan.h>

// MAX_SETS is wgpu's default limit on bind groups. The other three are generous upper bounds.
enum { MAX_SETS = 4, MAX_BINDINGS = 64, MAX_RESULTS = 64, PUSH_CONSTANT_BYTES = 128 };

// Header layout, opcodes, decorations and storage classes, as numbered in the SPIR-V specification.
enum { HEADER_WORDS = 5, ID_BOUND_WORD = 3, OP_VARIABLE = 59, OP_DECORATE = 71 };
enum { DECORATION_BINDING = 33, DECORATION_SET = 34, CLASS_UNIFORM = 2, CLASS_STORAGE_BUFFER = 12 };

typedef struct {
    uint32_t *words;
    size_t length;
} Spirv;

static void require(int condition, const char *action) {
    if (!condition) {
        fprintf(stderr, "radv_report: cannot %s\n", action);
        exit(EXIT_FAILURE);
    }
}

static Spirv read_spirv(const char *path) {
    FILE *file = fopen(path, "rb");
    require(file && fseek(file, 0, SEEK_END) == 0, "open the shader");
    Spirv spirv = {.length = ftell(file) / sizeof(uint32_t)};
    spirv.words = calloc(spirv.length, sizeof(uint32_t));
    rewind(file);
    size_t words_read = fread(spirv.words, sizeof(uint32_t), spirv.length, file);
    require(words_read == spirv.length && words_read > HEADER_WORDS, "read the shader");
    return spirv;
}

// Opens the first Vulkan device. Robust buffer access is enabled, as in wgpu, because it changes the code of loads.
static VkDevice open_device(void) {
    VkApplicationInfo application = {.sType = VK_STRUCTURE_TYPE_APPLICATION_INFO, .apiVersion = VK_API_VERSION_1_2};
    VkInstanceCreateInfo instance_info = {
        .sType = VK_STRUCTURE_TYPE_INSTANCE_CREATE_INFO,
        .pApplicationInfo = &application,
    };
    VkInstance instance;
    require(vkCreateInstance(&instance_info, NULL, &instance) == VK_SUCCESS, "load Vulkan");
    uint32_t adapters = 1;
    VkPhysicalDevice adapter;
    require(vkEnumeratePhysicalDevices(instance, &adapters, &adapter) >= 0 && adapters == 1, "find a device");

    VkPhysicalDeviceRobustness2FeaturesEXT robustness = {
        .sType = VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_ROBUSTNESS_2_FEATURES_EXT,
        .robustBufferAccess2 = VK_TRUE,
    };
    VkPhysicalDevicePipelineExecutablePropertiesFeaturesKHR introspection = {
        .sType = VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_PIPELINE_EXECUTABLE_PROPERTIES_FEATURES_KHR,
        .pNext = &robustness,
        .pipelineExecutableInfo = VK_TRUE,
    };
    VkPhysicalDeviceFeatures2 features = {
        .sType = VK_STRUCTURE_TYPE_PHYSICAL_DEVICE_FEATURES_2,
        .pNext = &introspection,
        .features.robustBufferAccess = VK_TRUE,
    };
    const char *extensions[] = {
        VK_EXT_ROBUSTNESS_2_EXTENSION_NAME,
        VK_KHR_PIPELINE_EXECUTABLE_PROPERTIES_EXTENSION_NAME,
    };
    float priority = 1.0f;
    VkDeviceQueueCreateInfo queue_info = {
        .sType = VK_STRUCTURE_TYPE_DEVICE_QUEUE_CREATE_INFO,
        .queueCount = 1,
        .pQueuePriorities = &priority,
    };
    VkDeviceCreateInfo device_info = {
        .sType = VK_STRUCTURE_TYPE_DEVICE_CREATE_INFO,
        .pNext = &features,
        .queueCreateInfoCount = 1,
        .pQueueCreateInfos = &queue_info,
        .enabledExtensionCount = sizeof extensions / sizeof *extensions,
        .ppEnabledExtensionNames = extensions,
    };
    VkDevice device;
    require(vkCreateDevice(adapter, &device_info, NULL, &device) == VK_SUCCESS, "open the device");
    return device;
}

// Creates a pipeline layout for the buffers that the shader declares. One scan is enough, because in SPIR-V the
// decorations precede the variables that they apply to.
static VkPipelineLayout reflect_layout(VkDevice device, Spirv spirv) {
    struct { uint32_t set, binding; } *slot_of_id = calloc(spirv.words[ID_BOUND_WORD], sizeof *slot_of_id);
    VkDescriptorSetLayoutBinding bindings[MAX_SETS][MAX_BINDINGS];
    uint32_t counts[MAX_SETS] = {0};
    for (size_t at = HEADER_WORDS; at < spirv.length; at += spirv.words[at] >> 16) {
        uint32_t opcode = spirv.words[at] & 0xffff, size = spirv.words[at] >> 16;
        require(size > 0 && at + size <= spirv.length, "parse the shader");
        const uint32_t *operands = &spirv.words[at + 1];
        if (opcode == OP_DECORATE) {  // Operands: target, decoration, value.
            if (operands[1] == DECORATION_SET) slot_of_id[operands[0]].set = operands[2];
            if (operands[1] == DECORATION_BINDING) slot_of_id[operands[0]].binding = operands[2];
        } else if (opcode == OP_VARIABLE) {  // Operands: type, result, storage class.
            int uniform = operands[2] == CLASS_UNIFORM;
            if (!uniform && operands[2] != CLASS_STORAGE_BUFFER) continue;
            uint32_t set = slot_of_id[operands[1]].set;
            require(set < MAX_SETS && counts[set] < MAX_BINDINGS, "bind so many buffers");
            bindings[set][counts[set]++] = (VkDescriptorSetLayoutBinding){
                .binding = slot_of_id[operands[1]].binding,
                .descriptorType = uniform ? VK_DESCRIPTOR_TYPE_UNIFORM_BUFFER : VK_DESCRIPTOR_TYPE_STORAGE_BUFFER,
                .descriptorCount = 1,
                .stageFlags = VK_SHADER_STAGE_COMPUTE_BIT,
            };
        }
    }

    VkDescriptorSetLayout set_layouts[MAX_SETS];
    for (int set = 0; set < MAX_SETS; set++) {
        VkDescriptorSetLayoutCreateInfo set_info = {
            .sType = VK_STRUCTURE_TYPE_DESCRIPTOR_SET_LAYOUT_CREATE_INFO,
            .bindingCount = counts[set],
            .pBindings = bindings[set],
        };
        require(vkCreateDescriptorSetLayout(device, &set_info, NULL, &set_layouts[set]) == VK_SUCCESS, "lay out a set");
    }
    VkPushConstantRange push_constants = {.stageFlags = VK_SHADER_STAGE_COMPUTE_BIT, .size = PUSH_CONSTANT_BYTES};
    VkPipelineLayoutCreateInfo layout_info = {
        .sType = VK_STRUCTURE_TYPE_PIPELINE_LAYOUT_CREATE_INFO,
        .setLayoutCount = MAX_SETS,
        .pSetLayouts = set_layouts,
        .pushConstantRangeCount = 1,
        .pPushConstantRanges = &push_constants,
    };
    VkPipelineLayout layout;
    require(vkCreatePipelineLayout(device, &layout_info, NULL, &layout) == VK_SUCCESS, "lay out the pipeline");
    return layout;
}

static VkPipeline build_pipeline(VkDevice device, Spirv spirv) {
    VkShaderModuleCreateInfo module_info = {
        .sType = VK_STRUCTURE_TYPE_SHADER_MODULE_CREATE_INFO,
        .codeSize = spirv.length * sizeof(uint32_t),
        .pCode = spirv.words,
    };
    VkComputePipelineCreateInfo info = {
        .sType = VK_STRUCTURE_TYPE_COMPUTE_PIPELINE_CREATE_INFO,
        .flags = VK_PIPELINE_CREATE_CAPTURE_STATISTICS_BIT_KHR |
                 VK_PIPELINE_CREATE_CAPTURE_INTERNAL_REPRESENTATIONS_BIT_KHR,
        .stage.sType = VK_STRUCTURE_TYPE_PIPELINE_SHADER_STAGE_CREATE_INFO,
        .stage.stage = VK_SHADER_STAGE_COMPUTE_BIT,
        .stage.pName = "main",
        .layout = reflect_layout(device, spirv),
    };
    require(vkCreateShaderModule(device, &module_info, NULL, &info.stage.module) == VK_SUCCESS, "load the shader");
    VkPipeline pipeline;
    require(vkCreateComputePipelines(device, VK_NULL_HANDLE, 1, &info, NULL, &pipeline) == VK_SUCCESS, "compile");
    return pipeline;
}

static void print_statistics(VkDevice device, const VkPipelineExecutableInfoKHR *executable) {
    PFN_vkGetPipelineExecutableStatisticsKHR query =
        (PFN_vkGetPipelineExecutableStatisticsKHR)vkGetDeviceProcAddr(device, "vkGetPipelineExecutableStatisticsKHR");
    VkPipelineExecutableStatisticKHR statistics[MAX_RESULTS] = {0};
    uint32_t count = MAX_RESULTS;
    for (uint32_t i = 0; i < count; i++) statistics[i].sType = VK_STRUCTURE_TYPE_PIPELINE_EXECUTABLE_STATISTIC_KHR;
    require(query(device, executable, &count, statistics) == VK_SUCCESS, "get the statistics");
    for (uint32_t i = 0; i < count; i++)
        printf("%s\t%llu\n", statistics[i].name, (unsigned long long)statistics[i].value.u64);
}

static void print_assembly(VkDevice device, const VkPipelineExecutableInfoKHR *executable) {
    PFN_vkGetPipelineExecutableInternalRepresentationsKHR query =
        (PFN_vkGetPipelineExecutableInternalRepresentationsKHR)vkGetDeviceProcAddr(
            device, "vkGetPipelineExecutableInternalRepresentationsKHR");
    VkPipelineExecutableInternalRepresentationKHR listings[MAX_RESULTS] = {0};
    uint32_t count = MAX_RESULTS;
    for (uint32_t i = 0; i < count; i++)
        listings[i].sType = VK_STRUCTURE_TYPE_PIPELINE_EXECUTABLE_INTERNAL_REPRESENTATION_KHR;
    // The first query gives the size of each listing. The second fills the assembly, the only one with a buffer.
    require(query(device, executable, &count, listings) == VK_SUCCESS, "size the listings");
    uint32_t index = 0;
    while (index < count && strcmp(listings[index].name, "Assembly") != 0) index++;
    require(index < count, "find the assembly");
    listings[index].pData = calloc(listings[index].dataSize + 1, 1);
    require(query(device, executable, &count, listings) == VK_SUCCESS, "get the assembly");
    fputs(listings[index].pData, stdout);
}

int main(int argc, char **argv) {
    require(argc == 2, "run without exactly one argument, a SPIR-V file");
    VkDevice device = open_device();
    VkPipelineExecutableInfoKHR executable = {
        .sType = VK_STRUCTURE_TYPE_PIPELINE_EXECUTABLE_INFO_KHR,
        .pipeline = build_pipeline(device, read_spirv(argv[1])),
    };
    print_statistics(device, &executable);
    putchar('\n');
    print_assembly(device, &executable);
    return EXIT_SUCCESS;
}

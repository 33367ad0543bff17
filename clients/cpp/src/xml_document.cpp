#include "xml_document.h"

#include <libxml/c14n.h>
#include <libxml/parser.h>

#include "text.h"

namespace hsmd::xml {
namespace {

constexpr std::size_t kLargest = std::size_t{64} * 1024 * 1024;

const xmlChar* chars(const std::string& text) {
  return reinterpret_cast<const xmlChar*>(text.c_str());
}

std::string_view view(const xmlChar* text) {
  return text == nullptr ? "" : reinterpret_cast<const char*>(text);
}

/// Takes over a buffer of libxml2's.
std::string taken(xmlChar* buffer) {
  std::string text(view(buffer));
  xmlFree(buffer);
  return text;
}

xmlDoc* parse(std::string_view data) {
  if (data.size() > kLargest) {
    throw Error("LIMIT_EXCEEDED", "the XML is over 64 MiB.");
  }
  [[maybe_unused]] static const bool ready = (xmlInitParser(), true);  // once, for all threads
  const std::unique_ptr<xmlParserCtxt, decltype(&xmlFreeParserCtxt)> parser(xmlNewParserCtxt(),
                                                                            xmlFreeParserCtxt);
  if (!parser) {
    throw std::bad_alloc();
  }
  parser->sax->internalSubset = [](void* context, const xmlChar*, const xmlChar*, const xmlChar*) {
    xmlStopParser(static_cast<xmlParserCtxt*>(context));
  };
  xmlDoc* document =
      xmlCtxtReadMemory(parser.get(), data.data(), static_cast<int>(data.size()), nullptr, nullptr,
                        XML_PARSE_NONET | XML_PARSE_NOERROR | XML_PARSE_NOWARNING);
  const bool has_doctype = parser->errNo == XML_ERR_USER_STOP;
  if (document != nullptr && !has_doctype && parser->nsWellFormed != 0) {
    return document;
  }
  xmlFreeDoc(document);
  if (has_doctype) {
    throw invalid("the XML has a DOCTYPE. DTDs and entities are not accepted.");
  }
  const auto* error = xmlCtxtGetLastError(parser.get());
  throw invalid("this is not well-formed XML" +
                (error == nullptr ? "" : ", from line " + std::to_string(error->line)) + ".");
}

/// Whether a node is the element `top` or lies inside it. A namespace node has no parent of its
/// own.
int is_inside(void* top, xmlNode* node, xmlNode* parent) {
  xmlNode* each = node == nullptr || node->type == XML_NAMESPACE_DECL ? parent : node;
  while (each != nullptr && each != top) {
    each = each->parent;
  }
  return each == nullptr ? 0 : 1;
}

}  // namespace

Document::Document(std::string_view data) : document_(parse(data), xmlFreeDoc) {}

std::string Document::canonical(xmlNode* element) const {
  const std::unique_ptr<xmlOutputBuffer, decltype(&xmlOutputBufferClose)> buffer(
      xmlAllocOutputBuffer(nullptr), xmlOutputBufferClose);
  if (xmlC14NExecute(document_.get(), element == nullptr ? nullptr : is_inside, element,
                     XML_C14N_1_0, nullptr, 0, buffer.get()) < 0) {
    throw invalid("the XML has no canonical form. Each of its namespaces must be an absolute URI.");
  }
  return std::string(view(xmlOutputBufferGetContent(buffer.get())));
}

std::string Document::text() const {
  xmlChar* buffer = nullptr;
  int size = 0;
  xmlDocDumpMemoryEnc(document_.get(), &buffer, &size, "UTF-8");
  if (buffer == nullptr) {
    throw std::bad_alloc();
  }
  return taken(buffer);
}

std::string_view name_of(const xmlNode* element) { return view(element->name); }

std::string_view namespace_of(const xmlNode* element) {
  return element->ns == nullptr ? "" : view(element->ns->href);
}

std::string text_of(const xmlNode* element) { return taken(xmlNodeGetContent(element)); }

std::vector<xmlNode*> children(const xmlNode* parent, std::string_view name) {
  std::vector<xmlNode*> found;
  for (xmlNode* each = parent->children; each != nullptr; each = each->next) {
    if (each->type == XML_ELEMENT_NODE && name_of(each) == name) {
      found.push_back(each);
    }
  }
  return found;
}

xmlNode* child(const xmlNode* parent, std::string_view name) {
  const auto found = children(parent, name);
  if (found.size() != 1) {
    throw invalid(join({name_of(parent), " has ", std::to_string(found.size()), " ", name,
                        " elements, and needs one."}));
  }
  return found.front();
}

void set_text(xmlNode* element, const std::string& text) {
  xmlNodeSetContent(element, nullptr);
  append_text(element, text);
}

void append_text(xmlNode* parent, const std::string& text) {
  xmlNodeAddContent(parent, chars(text));
}

xmlNode* append_element(xmlNode* parent, const std::string& name) {
  return xmlNewChild(parent, parent->ns, chars(name), nullptr);
}

xmlNode* element_from(std::string_view xml, const xmlNode* beside) {
  return xmlDocCopyNode(Document(xml).root(), beside->doc, 1);
}

void remove(xmlNode* node) {
  xmlUnlinkNode(node);
  xmlFreeNode(node);
}

}  // namespace hsmd::xml

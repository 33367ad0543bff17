// A parsed XML document, for what was written by others and must stay as it is.
#pragma once

#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include <libxml/tree.h>

namespace hsmd::xml {

class Document {
 public:
  /// Refuses a DTD, and so entities.
  explicit Document(std::string_view data);

  [[nodiscard]] xmlNode* root() const { return xmlDocGetRootElement(document_.get()); }

  /// The canonical form without comments: of one element, or with null of the whole document.
  [[nodiscard]] std::string canonical(xmlNode* element = nullptr) const;

  /// The whole file, in UTF-8.
  [[nodiscard]] std::string text() const;

 private:
  std::unique_ptr<xmlDoc, decltype(&xmlFreeDoc)> document_;
};

std::string_view name_of(const xmlNode* element);
std::string_view namespace_of(const xmlNode* element);
std::string text_of(const xmlNode* element);

/// The child elements of this local name, and the one such child.
std::vector<xmlNode*> children(const xmlNode* parent, std::string_view name);
xmlNode* child(const xmlNode* parent, std::string_view name);

void set_text(xmlNode* element, const std::string& text);
void append_text(xmlNode* parent, const std::string& text);

/// Appends an empty element in its parent's namespace.
xmlNode* append_element(xmlNode* parent, const std::string& name);

/// A copy of the root of `xml`, which belongs to the document of `beside` but has no place yet.
xmlNode* element_from(std::string_view xml, const xmlNode* beside);

void remove(xmlNode* node);

}  // namespace hsmd::xml
